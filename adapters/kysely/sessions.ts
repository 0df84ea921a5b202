import type { DatabaseConnection } from 'kysely'
import { PgloomError, type PoolConnection, type PoolView, type Queryable } from 'pgloom'
import { endClient, isPoolView } from '../shared/client.js'
import { type Abortable, checkPool, type PgloomDialectConfig } from './config.js'
import { Turns } from './turns.js'

/** Where one of Kysely's connections runs its statements: a lease, a connection or a transaction. */
export type Session = Queryable & Partial<Pick<PoolConnection, 'processId' | 'locals' | 'release'>>

/** Hands out sessions on whatever the dialect was given. */
export class Sessions {
  readonly #config: PgloomDialectConfig
  readonly #hasHooks: boolean
  readonly #wrap: (session: Session) => DatabaseConnection
  readonly #turns = new Turns()
  /** The connections that `onCreateConnection` has set up. Their `locals` identify them across acquires. */
  readonly #created = new WeakSet<object>()
  #client: Queryable | undefined
  #pool: PoolView | undefined
  #making: Promise<void> | undefined

  /** `wrap` makes what the hooks are given. */
  constructor(config: PgloomDialectConfig, wrap: (session: Session) => DatabaseConnection) {
    this.#config = config
    this.#hasHooks = Boolean(config.onCreateConnection || config.onReserveConnection)
    this.#wrap = wrap
    if (typeof config.pool === 'object') this.#use(config.pool)
  }

  /** Undefined when the dialect has a connection, a transaction or nothing. */
  get pool(): PoolView | undefined {
    return this.#pool
  }

  /** The pool, where statements may go to it as they are. Undefined when only `reserve` will do. */
  get directPool(): PoolView | undefined {
    return this.#hasHooks ? undefined : this.#pool
  }

  /** A session on one connection from the start, with the hooks run. */
  async reserve(options?: Abortable): Promise<Session> {
    const client = this.#client ?? (await this.#makeClient(options))
    let session: Session = client
    if (this.#pool) session = await this.#pool.acquire({ signal: options?.signal })
    else await this.#turns.take()
    try {
      if (this.#hasHooks) await this.#runHooks(session, options)
      return session
    } catch (error) {
      this.release(session)
      throw error
    }
  }

  release(session: Session): void {
    if (this.#pool) session.release?.()
    else this.#turns.pass()
  }

  async end(options: { timeoutMs: number } | undefined): Promise<void> {
    await this.#making?.catch(() => {})
    await endClient(this.#client, options)
  }

  #use(client: Queryable): void {
    this.#client = client
    this.#pool = isPoolView(client) ? client : undefined
  }

  async #makeClient(options: Abortable | undefined): Promise<Queryable> {
    const make = this.#config.pool
    if (typeof make !== 'function') {
      throw new PgloomError(
        'NO_CLIENT',
        'this Kysely only builds queries; pass the builder to pool.query(), or use new PgloomDialect({ pool })',
      )
    }
    this.#making ??= (async () => this.#use(checkPool(await make(options))))()
    try {
      await this.#making
    } finally {
      this.#making = undefined
    }
    return this.#client!
  }

  async #runHooks(session: Session, options: Abortable | undefined): Promise<void> {
    const connection = this.#wrap(session)
    const key = session.locals ?? session
    if (!this.#created.has(key)) {
      await this.#config.onCreateConnection?.(connection, options)
      this.#created.add(key)
    }
    await this.#config.onReserveConnection?.(connection, options)
  }
}
