import { Readable, type Transform } from 'node:stream'
import { type BeginOptions, PgloomError, type Queryable } from 'pgloom'
import { PlainTransaction } from '../shared/plain-transaction.js'
import { SteppedTransaction } from '../shared/stepped-transaction.js'
import { type KnexQuery, KnexTimeoutError } from './internals.js'

/** One open transaction or savepoint. */
export interface Level {
  commit(): Promise<unknown>
  rollback(cause?: unknown): Promise<unknown>
}

export interface StreamOptions {
  batchSize?: number
  highWaterMark?: number
}

/** A semicolon with something after it, which may be a second statement. */
const MAY_BE_SCRIPT = /;\s*\S/

let count = 0

/** What Knex takes for a connection. On a pool it holds none but during a transaction. */
export class KnexConnection {
  /** Knex's events have this. */
  readonly __knexUid = `__knexUid${++count}`
  readonly client: Queryable
  #transaction: SteppedTransaction | undefined
  /** The statements that are cancelled at their timeout. */
  #timed: Set<Promise<unknown>> | undefined

  constructor(client: Queryable) {
    this.client = client
  }

  get #handle(): Queryable {
    return this.#transaction?.handle ?? this.client
  }

  /** Resolves to what node-postgres would hand Knex. */
  async query({ sql, bindings, options, timeout, cancelOnTimeout }: KnexQuery): Promise<unknown> {
    const timeoutMs = (cancelOnTimeout && timeout) || undefined
    const rowMode = options?.rowMode
    const running =
      !bindings?.length && !rowMode && MAY_BE_SCRIPT.test(sql)
        ? this.#script(sql, timeoutMs)
        : this.#handle.query(sql, bindings, timeoutMs || rowMode ? { timeoutMs, rowMode } : undefined)
    if (!timeoutMs) return running
    this.#timed ??= new Set()
    this.#timed.add(running)
    try {
      return await running
    } catch (error) {
      const timedOut = error instanceof PgloomError && error.code === 'QUERY_TIMEOUT'
      throw timedOut ? new KnexTimeoutError('operation timed out') : error
    } finally {
      this.#timed.delete(running)
    }
  }

  /** pgloom cancels the statement whose time is up by itself, so this only waits for its end. */
  async cancelled(): Promise<void> {
    if (this.#timed?.size) await Promise.race(this.#timed).catch(() => {})
  }

  stream({ sql, bindings }: KnexQuery, target: Transform, options: StreamOptions | undefined): Promise<void> {
    const chunkSize = options?.batchSize ?? options?.highWaterMark
    const rows = Readable.from(this.#handle.stream(sql, bindings, chunkSize ? { chunkSize } : undefined))
    return new Promise((resolve, reject) => {
      rows.on('error', (error) => {
        reject(error)
        target.destroy(error)
      })
      // Knex destroys the source when the target closes.
      rows.on('close', resolve).pipe(target)
    })
  }

  async begin(options: BeginOptions): Promise<Level> {
    const outer = this.#transaction
    if (outer) {
      const savepoint = await outer.savepoint()
      return {
        commit: () => outer.endSavepoint(savepoint, 'commit'),
        rollback: () => outer.endSavepoint(savepoint, 'rollback'),
      }
    }
    const transaction = await SteppedTransaction.begin(this.client, options)
    const end = (ending: Promise<void>) =>
      ending.finally(() => {
        this.#transaction = undefined
      })
    this.#transaction = transaction
    return { commit: () => end(transaction.commit()), rollback: (cause) => end(transaction.rollback(cause)) }
  }

  /** For a migration, which may hold a COMMIT of its own. */
  beginPlain(sql: string): Promise<Level> | undefined {
    return PlainTransaction.fits(this.client) ? PlainTransaction.begin(this.client, sql) : undefined
  }

  async #script(sql: string, timeoutMs: number | undefined): Promise<unknown> {
    const results = await this.#handle.script(sql, { timeoutMs })
    return results.length > 1 ? results : (results[0] ?? { rows: [], rowCount: 0, command: '', fields: [] })
  }
}
