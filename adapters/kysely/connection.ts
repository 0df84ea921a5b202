import type { CompiledQuery, DatabaseConnection, QueryResult } from 'kysely'
import { type BeginOptions, type ManualTransaction, PgloomError, type Queryable } from 'pgloom'
import { refuseOpenTransaction } from '../shared/client.js'
import { PlainTransaction } from '../shared/plain-transaction.js'
import type { Abortable } from './config.js'
import { countAcquire, IssuedQuery, type MigrationHost, transactionFinished } from './internals.js'
import type { Session, Sessions } from './sessions.js'
import { Statement, toKyselyResult } from './statement.js'

/** A query that stands for a call on the connection. As a query it still shows in Kysely's `log`. */
export interface ControlQuery extends CompiledQuery {
  control(connection: PgloomConnection): Promise<void>
}

const ignore = () => {}

// Taken now, since a test may fake it later.
const { nextTick } = process
const microtasksDone = () => new Promise((resolve) => nextTick(resolve))

const released = () =>
  new PgloomError(
    'CONNECTION_RELEASED',
    'this Kysely connection or transaction is over; await its queries before its callback returns',
  )

/**
 * One of Kysely's connections: a private session that holds nothing until its first statement.
 * Kysely runs one statement on it at a time.
 */
export class PgloomConnection implements DatabaseConnection, MigrationHost {
  readonly #sessions: Sessions
  readonly #number = countAcquire()
  #session: Session | 'released' | undefined
  #transaction: ManualTransaction | undefined
  /** Stands in for `#transaction` once the Migrator has this connection. */
  #plainTransaction: PlainTransaction | undefined
  #migrating = false
  /** The BEGIN of `#transaction`, until something runs in that. */
  #unusedBegin: string | undefined
  /** The statement that runs now. */
  #running: Promise<unknown> | undefined
  #finishing = false
  /** Set while the next statement, or the running one, may be cancelled. */
  #cancel: AbortController | undefined
  #killing: Promise<void> | undefined
  #cancellable: Promise<unknown> | undefined

  constructor(sessions: Sessions, session?: Session) {
    this.#sessions = sessions
    this.#session = session
  }

  executeQuery<Row>(query: CompiledQuery & Partial<ControlQuery>): Promise<QueryResult<Row>> {
    if (query.control) return query.control(this).then(() => ({ rows: [] }))
    if (!this.#cancel) return this.#run(query)
    const running = this.#run<Row>(query, { signal: this.#cancel.signal }).finally(() => {
      this.#cancel = undefined
    })
    this.#cancellable = running
    return running
  }

  async *streamQuery<Row>(query: CompiledQuery, chunkSize: number): AsyncIterableIterator<QueryResult<Row>> {
    const handle = this.#handle() ?? (await this.reserve())
    let rows: Row[] = []
    for await (const row of handle.stream(new Statement<Row>(query), { chunkSize })) {
      if (rows.push(row) < chunkSize) continue
      yield { rows }
      rows = []
    }
    if (rows.length > 0) yield { rows }
  }

  /** Kysely calls this before a statement whose abort is to reach the server, and before no other. */
  async collectSessionInfo(): Promise<void> {
    if (!this.#session) await this.reserve()
    this.#cancel = new AbortController()
  }

  async cancelQuery(): Promise<void> {
    this.#cancel?.abort()
    await this.#cancellable?.catch(ignore)
  }

  /**
   * A statement may trap a cancel, so another connection terminates its backend. The pool may have
   * none free, so the statement is cancelled as well, and its session then ends itself.
   */
  killSession(): Promise<void> {
    this.#killing = this.#kill()
    return this.#killing
  }

  async #kill(): Promise<void> {
    const session = this.#session
    if (typeof session !== 'object') return
    const stop = new AbortController()
    const terminating =
      session.processId &&
      this.#sessions.pool
        ?.query('select pg_terminate_backend($1)', [session.processId], { signal: stop.signal })
        .catch(ignore)
    await this.cancelQuery()
    stop.abort()
    await terminating
    await this.#transaction?.rollback().catch(ignore)
    await session.query('select pg_terminate_backend(pg_backend_pid())').catch(ignore)
  }

  /** Takes a connection now, for work that could not share one. */
  async reserve(options?: Abortable): Promise<Session> {
    const session = await this.#sessions.reserve(options)
    // Early releases of Kysely 0.28 give a connection back without waiting for a query that nobody awaited.
    if (this.#session === 'released') {
      this.#sessions.release(session)
      throw released()
    }
    this.#session = session
    return session
  }

  /** Kysely 0.29 says this before the Migrator's transaction, and early 0.28 as the first thing in it. */
  async startMigrating(): Promise<void> {
    this.#migrating = true
    if (!this.#session) await this.reserve()
    const sql = this.#unusedBegin
    const session = this.#session
    if (sql === undefined || typeof session !== 'object' || !PlainTransaction.fits(session)) return
    await this.finish('rollback')
    this.#plainTransaction = await PlainTransaction.begin(session, sql)
  }

  async begin(options: BeginOptions, sql: string): Promise<void> {
    const handle = (this.#session && this.#handle()) || (await this.reserve())
    if (this.#migrating && PlainTransaction.fits(handle)) {
      this.#plainTransaction = await PlainTransaction.begin(handle, sql)
    } else {
      this.#transaction = await handle.begin(options)
      this.#unusedBegin = sql
    }
  }

  /**
   * Early releases of Kysely call this while the transaction's queries still wait in a line of its own, which
   * would then run outside it. A commit lets them run first, and a rollback refuses them. After a failed
   * commit Kysely rolls back as well, when there is nothing left to do.
   */
  async finish(outcome: 'commit' | 'rollback'): Promise<void> {
    while (outcome === 'commit' && this.#running) await this.#lineMoved()
    const transaction = this.#transaction ?? this.#plainTransaction
    this.#transaction = this.#plainTransaction = this.#unusedBegin = undefined
    this.#finishing = true
    try {
      await transaction?.[outcome]()
      if (outcome === 'rollback') await this.#lineMoved()
    } finally {
      this.#finishing = false
    }
  }

  /** False when it was released before. */
  release(): boolean {
    const session = this.#session
    this.#session = 'released'
    if (typeof session !== 'object') return session === undefined
    // Kysely 0.29.0 gives a session back without waiting for it to be killed.
    if (this.#killing) void this.#killing.then(() => this.#sessions.release(session))
    else this.#sessions.release(session)
    return true
  }

  async #lineMoved(): Promise<void> {
    await this.#running?.catch(ignore)
    await microtasksDone()
  }

  async #run<Row>(query: CompiledQuery, options?: Abortable): Promise<QueryResult<Row>> {
    const alone = query instanceof IssuedQuery && query.isAloneOn(this.#number)
    // On the pool a statement can share a connection, and a BEGIN is refused before it runs. Hooks and signals
    // need a connection, and there it is refused after.
    const handle =
      (alone && !this.#session && this.#sessions.directPool) || this.#handle() || (await this.reserve())
    const running = handle.query(new Statement<Row>(query), options)
    this.#running = running
    try {
      const result = await running
      if (alone && this.#sessions.pool) refuseOpenTransaction(handle)
      return toKyselyResult(result.rows, result)
    } finally {
      if (this.#running === running) this.#running = undefined
    }
  }

  /** Undefined when a session must be awaited. */
  #handle(): Queryable | undefined {
    if (this.#session === 'released') throw released()
    if (this.#finishing) throw transactionFinished()
    this.#unusedBegin = undefined
    this.#session ??= this.#sessions.directPool?.lease()
    return this.#transaction ?? this.#session
  }
}
