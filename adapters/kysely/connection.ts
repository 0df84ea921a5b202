import type { CompiledQuery, DatabaseConnection, QueryResult } from 'kysely'
import { type BeginOptions, type ManualTransaction, PgloomError, type Queryable } from 'pgloom'
import type { Abortable } from './config.js'
import type { HandedOverQuery } from './handover.js'
import type { Session, Sessions } from './sessions.js'
import { Statement, toKyselyResult } from './statement.js'

/** A query that stands for a call on the connection. As a query it still shows in Kysely's `log`. */
export interface ControlQuery extends CompiledQuery {
  control(connection: PgloomConnection): Promise<void>
}

type AnyQuery = CompiledQuery & Partial<HandedOverQuery & ControlQuery>
type Execute = <Row>(query: AnyQuery, options?: Abortable) => Promise<QueryResult<Row>>

const ignore = () => {}

const released = () =>
  new PgloomError(
    'CONNECTION_RELEASED',
    'this Kysely connection or transaction is over; await its queries before its callback returns',
  )

/**
 * One of Kysely's connections: a private session that holds nothing until its first statement.
 * Kysely runs one statement on it at a time.
 */
export class PgloomConnection implements DatabaseConnection {
  readonly #sessions: Sessions
  #session: Session | 'released' | undefined
  #transaction: ManualTransaction | undefined
  /** Set while the next statement, or the running one, may be cancelled. */
  #cancel: AbortController | undefined
  #cancellable: Promise<unknown> | undefined

  constructor(sessions: Sessions, session?: Session) {
    this.#sessions = sessions
    this.#session = session
  }

  get executeQuery(): Execute {
    return this.#execute
  }

  /** Kysely's `log` assigns a wrapper here. A handover is no query of Kysely's, so it goes around that. */
  set executeQuery(logged: Execute) {
    Object.defineProperty(this, 'executeQuery', {
      configurable: true,
      writable: true,
      value: (query: AnyQuery, options?: Abortable) =>
        query.handover ? this.#execute(query) : logged.call(this, query, options),
    })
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
  async killSession(): Promise<void> {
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

  async begin(options: BeginOptions): Promise<void> {
    const handle = (this.#session && this.#handle()) || (await this.reserve())
    this.#transaction = await handle.begin(options)
  }

  /** After a failed commit Kysely rolls back as well, when there is nothing left to do. */
  async finish(outcome: 'commit' | 'rollback'): Promise<void> {
    const transaction = this.#transaction
    this.#transaction = undefined
    await transaction?.[outcome]()
  }

  release(): void {
    if (typeof this.#session === 'object') this.#sessions.release(this.#session)
    this.#session = 'released'
  }

  #execute<Row>(query: AnyQuery): Promise<QueryResult<Row>> {
    if (query.handover) return query.handover.arrive() as Promise<QueryResult<Row>>
    if (query.control) return query.control(this).then(() => ({ rows: [] }))
    if (!this.#cancel) return this.#run(query)
    const running = this.#run<Row>(query, { signal: this.#cancel.signal }).finally(() => {
      this.#cancel = undefined
    })
    this.#cancellable = running
    return running
  }

  async #run<Row>(query: CompiledQuery, options?: Abortable): Promise<QueryResult<Row>> {
    const handle = this.#handle() ?? (await this.reserve())
    const result = await handle.query(new Statement<Row>(query), options)
    return toKyselyResult(result.rows, result)
  }

  /** Undefined when a session must be awaited. */
  #handle(): Queryable | undefined {
    if (this.#session === 'released') throw released()
    this.#session ??= this.#sessions.lease()
    return this.#transaction ?? this.#session
  }
}
