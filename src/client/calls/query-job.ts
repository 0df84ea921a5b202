import { PgloomError } from '../../errors.js'
import { writeDescribe, writeExecute, writeQuery, writeSync } from '../../protocol/query-writers.js'
import type { RewrittenQuery } from '../../sql/query-rewriter.js'
import type { QueryResult } from '../queryable.js'
import { writeBareStatement } from '../session/exchange.js'
import type { Session } from '../session/session.js'
import { noteChangeOfReading, prepare } from '../statements/prepare.js'
import type { Statement } from '../statements/statement.js'
import { Interruption } from '../transactions/interruption.js'
import { type Dispatcher, Job } from '../transactions/job.js'
import { Call, type CallOptions, isPending, rewrite, traced } from './call.js'
import { type ResultListener, ResultReader, type Step } from './result-reader.js'

/** What the caller gets: the last result, its one row, its one row if any, or every result. */
export type Answer = 'result' | 'one' | 'maybeOne' | 'script'

/** One call of `query`, its kin or `script`, from rewriting to the caller's rows. */
export class QueryJob extends Job implements ResultListener, Step {
  call!: Call
  statement: Statement | undefined
  /** Set by a pool whose `pipeline` option lets this write overlap others. */
  pipelinesWrite = false
  /** Whether this call prepared its statement. */
  fresh = false
  readonly #dispatcher: Dispatcher
  readonly #answer: Answer
  #mayRetry = true

  static run(dispatcher: Dispatcher, answer: Answer, source: unknown, args: unknown, options?: CallOptions) {
    const job = new QueryJob(dispatcher, answer)
    let rewritten: RewrittenQuery | PromiseLike<RewrittenQuery>
    try {
      job.interruption = Interruption.of(options)
      rewritten = rewrite(source, args)
    } catch (error) {
      job.#failUnwritten(source, error)
      return job.promise
    }
    if (isPending(rewritten)) {
      ;(job.interruption?.race(rewritten) ?? rewritten).then(
        (query) => job.#submit(query, options),
        (error) => job.#failUnwritten(source, error),
      )
    } else {
      job.#submit(rewritten, options)
    }
    return job.promise
  }

  private constructor(dispatcher: Dispatcher, answer: Answer) {
    super(undefined)
    this.#dispatcher = dispatcher
    this.#answer = answer
  }

  #failUnwritten(source: unknown, error: unknown): void {
    this.#startTrace(undefined, source)
    this.fail(error)
  }

  #submit(rewritten: RewrittenQuery, options: CallOptions | undefined): void {
    this.#startTrace(rewritten, undefined)
    try {
      this.call = new Call(this.#dispatcher.context, rewritten, options).refuseCopy()
    } catch (error) {
      this.fail(error)
      return
    }
    this.text = this.call.text
    this.submitTo(this.#dispatcher, this.interruption)
  }

  override isReadyToSend(session: Session): boolean {
    return this.interruption === undefined && (this.call.bare || session.schema.find(this.call) !== undefined)
  }

  /**
   * Outside a transaction a stale statement runs again later, which only reads can do without changing
   * the outcome. Inside one nothing runs again, so writes may overlap too.
   */
  override mayOverlap(session: Session): boolean {
    const { block, call } = this
    const { shareable, plainWrite } = call.text.traits
    const allowed = block
      ? block.state === 'open' && call.named && (shareable || plainWrite)
      : shareable || this.pipelinesWrite
    return allowed && this.isReadyToSend(session)
  }

  override carriesBegin(session: Session): boolean {
    return !this.call.bare && session.schema.find(this.call) !== undefined
  }

  start(session: Session): void {
    const { call } = this
    this.fresh = false
    this.statement = call.bare ? undefined : session.schema.find(call)
    if (call.bare || this.statement) {
      this.#send(session)
      return
    }
    this.fresh = true
    prepare(session, [call], this.traceParent)
      .then(([statement]) => {
        this.stopIfInterrupted()
        this.statement = statement
        this.#send(session)
      })
      .catch((error) => this.fail(error))
  }

  #send(session: Session): void {
    const { call, statement, block } = this
    noteChangeOfReading(session, call)
    const { writer } = session
    const start = writer.position
    const begins = block?.state === 'unsent'
    let reader: ResultReader
    try {
      if (statement) {
        if (begins) writeBareStatement(writer, block.beginSql)
        statement.writeBind(writer, '', call)
        if (statement.name === '') writeDescribe(writer, 'portal', '')
        writeExecute(writer, '', 0)
        writeSync(writer)
      } else {
        writeQuery(writer, call.text.sql)
      }
      reader = new ResultReader(session, [this], this)
    } catch (error) {
      writer.position = start
      this.#retryOrFail(session, error, true)
      return
    }
    reader.awaitsBegin = begins
    session.send(reader)
  }

  replied(reader: ResultReader): void {
    const { session } = this.queue!
    if (this.block?.state === 'unsent') this.block.began(reader.awaitsBegin ? reader.error : undefined)
    if (reader.error !== undefined) {
      if (!reader.errorBeforeRun) this.fail(reader.error)
      else this.#retryOrFail(session, reader.error, session.status === 'idle' && !this.block)
    } else if (this.interruption?.fired && this.call.text.traits.shareable) {
      // Only a read is safe to call aborted once it has run. Anything else may have changed data.
      this.fail(this.interruption.error())
    } else {
      this.leave()
      this.#present(reader.results)
    }
  }

  /** The statement has not run. If it may be stale it is prepared again, once. */
  #retryOrFail(session: Session, error: unknown, transactionAllows: boolean): void {
    const stale = this.statement !== undefined && session.schema.bindFailed(this.statement, error, this.fresh)
    if (stale && transactionAllows && this.#mayRetry && !this.interruption?.fired) {
      this.#mayRetry = false
      this.queue!.restart(this)
    } else {
      this.fail(error)
    }
  }

  #present(results: QueryResult<unknown>[]): void {
    const result = results[results.length - 1] ?? { rows: [], rowCount: 0, command: '', fields: [] }
    if (this.#answer === 'script') {
      this.#succeed(result.command === '' ? [] : results, result)
      return
    }
    try {
      const rows = this.call.reshapes ? this.call.present(result.rows, result) : result.rows
      if (!isPending(rows)) this.#pick(result, rows)
      else {
        ;(this.interruption?.raceFromNow(rows) ?? Promise.resolve(rows))
          .then((presented) => this.#pick(result, presented))
          .catch((error) => this.reject(error))
      }
    } catch (error) {
      this.reject(error)
    }
  }

  #pick(result: QueryResult<unknown>, rows: unknown[]): void {
    const answer = this.#answer
    result.rows = rows
    if (answer === 'result') this.#succeed(result, result)
    else if (rows.length === 1 || (rows.length === 0 && answer === 'maybeOne')) this.#succeed(rows[0], result)
    else if (rows.length > 1)
      throw new PgloomError('TOO_MANY_ROWS', `expected one row, but got ${rows.length}`)
    else
      throw new PgloomError('NO_ROWS', 'expected one row, but got none; use queryMaybeOne if that is allowed')
  }

  #succeed(value: unknown, result: QueryResult<unknown>): void {
    this.#end(undefined, result)
    this.resolve(value)
  }

  protected override reject(error: unknown): void {
    this.#end(error ?? new Error(`the call failed with ${error}`), undefined)
    super.reject(error)
  }

  #startTrace(rewritten: RewrittenQuery | undefined, source: unknown): void {
    const { context, traceParent } = this.#dispatcher
    if (context.tracer?.queryStart === undefined) return
    const { sql, args, operation, table } = traced(rewritten, source)
    const kind = this.#answer === 'script' ? 'script' : 'query'
    const server = context.settings.server
    this.traceParent = context.tracer.queryStart({
      kind,
      sql,
      args,
      operation,
      table,
      server,
      parent: traceParent,
    })
  }

  #end(error: unknown, result: QueryResult<unknown> | undefined): void {
    this.interruption?.dispose()
    this.#dispatcher.context.tracer?.queryEnd?.(this.traceParent, {
      error,
      server: this.server,
      command: result?.command,
      rowCount: result?.rowCount,
    })
  }
}
