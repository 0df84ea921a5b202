import type { CancelOptions, Connection, Queryable } from '../client/queryable.js'
import type { Settings } from '../client/statements/local-settings.js'
import type { PoolStats } from '../tracing/tracer.js'

/** A connection on loan. Disposing of it releases it; `end` closes it, and the pool opens another. */
export interface PoolConnection extends Connection {
  /**
   * Gives it back once the calls already made have finished. A transaction left open is rolled back. With `true`
   * or an error it is closed at once instead, as on node-postgres.
   */
  release(destroy?: boolean | Error): void
}

/**
 * A private session that takes a connection only when it needs one, for libraries that ask for a
 * connection before they show what they will run. A first statement that is a plain read runs as on the
 * pool. Anything else, and everything after it, runs on one connection, held until `release`.
 */
export interface Lease extends Queryable, AsyncDisposable {
  release(): void
}

export interface ListenOptions {
  /** Called when listening has resumed after a lost connection. Notifications in between are gone. */
  onGap?(): unknown
  /** Gets what `handler` or `onGap` throws. By default that becomes a process warning. */
  onError?(error: unknown): unknown
}

export interface Listener extends AsyncDisposable {
  stop(): Promise<void>
}

/** A pool, or a view of it under some settings. */
export interface PoolView extends Queryable {
  /** A connection for the caller alone, until `release`. */
  acquire(options?: CancelOptions): Promise<PoolConnection>
  /** Acquires a connection, and releases it when `fn` has finished. */
  withConnection<Result>(
    fn: (connection: PoolConnection) => Result | PromiseLike<Result>,
    options?: CancelOptions,
  ): Promise<Result>
  lease(): Lease
  /**
   * A handle whose every statement and transaction runs under these settings, as SET LOCAL would have it. Nothing
   * stays on the connection. It is cheap to make, and its settings go on top of this one's.
   *
   * @example
   * const mine = pool.withSettings({ role: 'member', 'app.tenant': 7 })
   * const { rows } = await mine.query('select title from doc')
   */
  withSettings(settings: Settings): PoolView
}

export interface Pool extends PoolView, AsyncDisposable {
  /** Resolves once the server is listening. All listeners share one connection beside the pool's `max`. */
  listen(channel: string, handler: (payload: string) => unknown, options?: ListenOptions): Promise<Listener>
  notify(channel: string, payload?: string): Promise<void>
  stats(): PoolStats
  /** Refuses new calls and lets the others finish. After `timeoutMs` (10,000) it closes by force. */
  end(options?: { timeoutMs?: number }): Promise<void>
}
