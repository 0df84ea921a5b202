import { EventEmitter } from 'node:events'
import types from 'pg-types'
import {
  type Pool as CorePool,
  createPool,
  DatabaseError,
  PgloomError,
  type PoolStats,
  type Queryable,
} from 'pgloom'
import type { PoolConfig, PoolOptions } from './api/clients.js'
import { answer, type Callback, callApp } from './callbacks.js'
import { Client } from './client.js'
import { ConnectionParameters } from './config/connection-parameters.js'
import { givenHandle } from './config/given-handle.js'
import { toCorePoolOptions, withPoolDefaults } from './config/pool-options.js'
import { reworded, translated } from './errors.js'
import { ConnectionLink } from './links/link.js'
import { acquireLink, isPool } from './links/link-source.js'
import { PoolClients } from './pool-clients.js'
import { type FullQueryConfig, isSubmittable, readQueryConfig, StatementNames } from './query-config.js'
import { needsRawMessages, present, send, toStatement } from './statement.js'
import type { FullSubmittable } from './submittables/submission.js'

const poolEnded = (message: string) => Promise.reject(new PgloomError('POOL_ENDED', message))
const USED_AFTER_END = 'Cannot use a pool after calling end on the pool'

/** node-postgres's Pool, over a pgloom pool of its own or the handle that it is given. */
export class Pool extends EventEmitter {
  readonly options: PoolOptions
  readonly Client: unknown
  ending = false
  ended = false
  readonly #given: Queryable | undefined
  readonly #clients: PoolClients
  readonly #names = new StatementNames()
  #own: CorePool | undefined
  #parameters: ConnectionParameters | undefined
  /** Calls of `connect` that have no client yet, and of `query` that need none. */
  #connecting = 0
  #querying = 0
  #onQuiet: (() => void) | undefined

  constructor(config?: PoolConfig) {
    super()
    this.options = withPoolDefaults(config ?? {})
    this.#given = givenHandle(this.options)
    this.#clients = new PoolClients(this, !this.#given, () => this.#noteProgress())
    this.Client = this.options.Client ?? Client
    if (this.Client !== Client && !(Object(this.Client).prototype instanceof Client)) {
      throw new PgloomError('INVALID_OPTION', "the Client option must be a subclass of pgloom/pg's Client")
    }
  }

  get totalCount(): number {
    if (this.#own) return this.#clients.count + this.#own.stats().connecting
    return this.#stats()?.total ?? this.#clients.count
  }

  get idleCount(): number {
    return this.#stats()?.idle ?? 0
  }

  /** A caller for whom a connection is being opened does not count. */
  get waitingCount(): number {
    const stats = this.#stats()
    return stats ? Math.max(0, stats.waiting - stats.connecting) : this.#connecting
  }

  /** pgloom does not say which connections it will close when they come back. */
  readonly expiredCount = 0

  connect(callback?: Callback): Promise<Client> | undefined {
    const client = this.ending ? poolEnded(USED_AFTER_END) : this.#checkOut()
    const withDone = (error: unknown, lent?: Client) => callback!(error, lent, lent?.release ?? (() => {}))
    return answer(client, callback && withDone)
  }

  query(first: unknown, second?: unknown, third?: unknown): unknown {
    if (typeof first === 'function') {
      const message = 'Passing a function as the first parameter to pool.query is not supported'
      return answer(Promise.reject(new PgloomError('INVALID_QUERY', message)), first as Callback)
    }
    const submits = isSubmittable(first)
    const config = readQueryConfig(submits ? '' : first, second, third)
    let result: Promise<unknown>
    try {
      if (this.ending) result = poolEnded(USED_AFTER_END)
      else if (submits) result = this.#submit(first as FullSubmittable)
      else result = this.#needsClient(config) ? this.#queryOnClient(config) : this.#queryOnPool(config)
    } catch (error) {
      result = Promise.reject(error)
    }
    return answer(result, config.callback)
  }

  end(callback?: Callback): Promise<void> | undefined {
    return answer(this.ending ? poolEnded('Called end on pool more than once') : this.#end(), callback)
  }

  /** Whether the app could tell that a statement ran with no client. If not, it may share a connection. */
  #needsClient(config: FullQueryConfig): boolean {
    const { options } = this
    if (this.#given) {
      const setsUp = options.onConnect || options.verify || this.listenerCount('connect') > 0
      if (setsUp || !isPool(this.#given)) return true
    }
    return (
      this.#clients.withParsers !== undefined ||
      options.Client !== undefined ||
      this.listenerCount('acquire') + this.listenerCount('release') > 0 ||
      needsRawMessages(config, this.#settings().binary)
    )
  }

  #queryOnPool(config: FullQueryConfig): Promise<unknown> {
    const text = this.#names.textOf(config)
    const statement = toStatement(config, text, config.query_timeout || this.#settings().query_timeout)
    const sent = send(this.#handle(), statement)
    this.#querying++
    return sent.then(
      (outcome) => {
        this.#queryOver()
        if (config.name) this.#names.remember(config.name, text)
        // A `connect` listener may have set parsers while this waited for the first connection.
        return present(outcome, config, this.#clients.withParsers ?? this.options.types ?? types)
      },
      (error) => {
        this.#queryOver()
        if (isLoss(error)) this.#clients.lossReported()
        throw poolError(error)
      },
    )
  }

  async #queryOnClient(config: FullQueryConfig): Promise<unknown> {
    const text = this.#names.textOf(config)
    const client = await this.#checkOut()
    try {
      const result = await client.query({ ...config, text, callback: undefined })
      if (client.getTransactionStatus() !== 'I') throw transactionOnPool()
      if (config.name) this.#names.remember(config.name, text)
      client.release()
      return result
    } catch (error) {
      // node-postgres closes the connection of a query that fails. One that others use too is left to its pool.
      client.release(this.#given ? undefined : error)
      throw error
    }
  }

  /** Resolves with what the Submittable gives its callback, if it has such a thing, or else when it is done. */
  async #submit(submittable: FullSubmittable): Promise<unknown> {
    const client = await this.#checkOut().catch((error) => {
      submittable.callback ??= () => {}
      callApp(() => submittable.handleError?.(error))
      throw error
    })
    let outcome: unknown[] = []
    client.query(submittable, (...given: unknown[]) => {
      outcome = given
    })
    await client.drained()
    client.release()
    if (outcome[0]) throw outcome[0]
    return outcome[1]
  }

  async #checkOut(): Promise<Client> {
    this.#connecting++
    try {
      const timeoutMs = this.#given && Number(this.options.connectionTimeoutMillis)
      for (;;) {
        const client = await this.#clients.lend(await acquireLink(this.#handle(), timeoutMs))
        if (client) return client
      }
    } catch (error) {
      throw poolError(error)
    } finally {
      this.#connecting--
      this.#noteProgress()
    }
  }

  /** As in node-postgres, settings are read and found wrong at the first use, and nothing is dialled before. */
  #settings(): ConnectionParameters {
    this.#parameters ??= new ConnectionParameters(this.options)
    return this.#parameters
  }

  #handle(): Queryable {
    if (this.#given) return this.#given
    this.#own ??= createPool({
      ...toCorePoolOptions(this.options, this.#settings()),
      afterConnect: async (connection) =>
        (await this.#clients.setUp(new ConnectionLink(connection))).detach(),
    })
    return this.#own
  }

  #stats(): PoolStats | undefined {
    const handle = this.#own ?? this.#given
    return handle && isPool(handle) ? handle.stats?.() : undefined
  }

  async #end(): Promise<void> {
    this.ending = true
    await new Promise<void>((resolve) => {
      this.#onQuiet = resolve
      this.#noteProgress()
    })
    await this.#own?.end()
    this.ended = true
  }

  #queryOver(): void {
    this.#querying--
    this.#noteProgress()
  }

  #noteProgress(): void {
    if (!this.#onQuiet) return
    this.#clients.endReturning()
    if (this.#connecting + this.#querying + this.#clients.onLoan === 0) this.#onQuiet()
  }
}

function isLoss(error: unknown): boolean {
  if (error instanceof DatabaseError) return error.severity === 'FATAL' || error.severity === 'PANIC'
  return error instanceof PgloomError && error.code === 'CONNECTION_LOST'
}

function poolError(cause: unknown): Error {
  if (cause instanceof PgloomError && cause.code === 'TRANSACTION_ON_POOL') return transactionOnPool()
  const error = translated(cause)
  const timedOut = error instanceof PgloomError && error.code === 'CONNECT_FAILED' && error !== cause
  return timedOut ? reworded(error, 'Connection terminated due to connection timeout') : error
}

function transactionOnPool(): PgloomError {
  return new PgloomError(
    'TRANSACTION_ON_POOL',
    "a transaction opened by pool.query would take in other callers' statements; get a client from pool.connect(), and send BEGIN on that",
  )
}
