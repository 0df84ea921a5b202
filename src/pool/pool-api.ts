import type { CancelOptions, Connection, Queryable } from '../client/queryable.js'
import type { PoolStats } from '../tracing/tracer.js'

/** A connection on loan. Disposing of it releases it; `end` closes it, and the pool opens another. */
export interface PoolConnection extends Connection {
  /** Gives it back once the calls already made have finished. A transaction left open is rolled back. */
  release(): void
}

/**
 * A private session that takes a connection only when it needs one, for libraries that ask for a
 * connection before they show what they will run. A first statement that is shareable runs as on the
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

export interface Pool extends Queryable, AsyncDisposable {
  /** A connection for the caller alone, until `release`. */
  acquire(options?: CancelOptions): Promise<PoolConnection>
  /** Acquires a connection, and releases it when `fn` has finished. */
  withConnection<Result>(
    fn: (connection: PoolConnection) => Result | PromiseLike<Result>,
    options?: CancelOptions,
  ): Promise<Result>
  lease(): Lease
  /** Resolves once the server is listening. All listeners share one connection beside the pool's `max`. */
  listen(channel: string, handler: (payload: string) => unknown, options?: ListenOptions): Promise<Listener>
  notify(channel: string, payload?: string): Promise<void>
  stats(): PoolStats
  /** Refuses new calls and lets the others finish. After `timeoutMs` (10,000) it closes by force. */
  end(options?: { timeoutMs?: number }): Promise<void>
}
