import { PgloomError } from '../../errors.js'
import { locate } from '../../failures.js'
import { invalidOption } from '../../option-checks.js'
import { writeDescribe, writeExecute, writeSync } from '../../protocol/query-writers.js'
import type { RewrittenQuery } from '../../sql/query-rewriter.js'
import type { BatchItem, QueryOptions, QueryResult } from '../queryable.js'
import { writeBareBind, writeBareStatement, writeWhole } from '../session/exchange.js'
import type { Session } from '../session/session.js'
import { noteChangeOfReading, prepare } from '../statements/prepare.js'
import { isStructured } from '../statements/reading.js'
import { provesStale } from '../statements/session-schema.js'
import { Interruption } from '../transactions/interruption.js'
import { type Dispatcher, type Job, Task } from '../transactions/job.js'
import { abortTransaction, rollBack } from '../transactions/transaction-block.js'
import { Call, type CallOptions, isPending, rewrite, traced } from './call.js'
import { ResultReader, type Step } from './result-reader.js'

export async function runBatch(dispatcher: Dispatcher, items: readonly BatchItem[], options?: QueryOptions) {
  const { context, traceParent: parent } = dispatcher
  const { tracer, settings } = context
  const batch = new Batch()
  const rewritten: RewrittenQuery[] = []
  const itemOptions: (CallOptions | undefined)[] = []
  let interruption: Interruption | undefined
  let task: Task<void> | undefined
  let trace: unknown
  let error: unknown
  let index = 0
  try {
    try {
      if (!Array.isArray(items))
        throw invalidOption('the batch', 'an array of builders or [text, args] pairs', items)
      interruption = Interruption.of(options)
      for (; index < items.length; index++) {
        const item = items[index]
        const [source, second, third] = Array.isArray(item) ? item : [item]
        const own = typeof source === 'string' ? third : second
        itemOptions.push(own ? { ...options, ...own } : options)
        const query = rewrite(source, second)
        rewritten.push(isPending(query) ? await (interruption?.race(query) ?? query) : query)
      }
    } finally {
      const server = settings.server
      trace = tracer?.batchStart?.({ items: rewritten.map((query) => traced(query, '')), server, parent })
    }
    // After an item that changes how SQL is read, no cached statement is sure to fit.
    let unnamed = false
    for (index = 0; index < items.length; index++) {
      const own: CallOptions | undefined = unnamed
        ? { ...itemOptions[index], prepare: false }
        : itemOptions[index]
      const call: Call = new Call(context, rewritten[index]!, own).refuseCopy()
      batch.add(call)
      unnamed ||= call.changesReading
    }
    if (items.length > 0) {
      task = new Task(trace, (session, job) => batch.run(session, job))
      await task.submitTo(dispatcher, interruption)
    }
    for (index = 0; index < items.length; index++) {
      const call = batch.calls[index]!
      const result = batch.results[index]!
      const rows = call.reshapes ? call.present(result.rows, result) : result.rows
      result.rows = isPending(rows) ? await (interruption?.raceFromNow(rows) ?? rows) : rows
    }
    return batch.results
  } catch (cause) {
    if (index < items?.length) batch.failedAt = index
    const at = batch.failedAt
    error =
      at === undefined ? cause : locate(cause, `batch item ${at + 1} of ${items.length}`, { batchIndex: at })
    throw error
  } finally {
    interruption?.dispose()
    if (tracer?.batchItem) {
      rewritten.forEach((query, at) => {
        const { command, rowCount } = batch.results[at] ?? {}
        const failed = at === batch.failedAt
        if (command === undefined && !failed) return
        tracer.batchItem?.(trace, {
          ...traced(query, ''),
          index: at,
          command,
          rowCount,
          error: failed ? error : undefined,
        })
      })
    }
    tracer?.batchEnd?.(trace, { error, server: task?.server })
  }
}

/** Statements under one Sync, which makes them one round trip and one implicit transaction. */
class Batch {
  readonly calls: Call[] = []
  results: QueryResult<unknown>[] = []
  failedAt: number | undefined
  /** The step that failed before it ran, when its statement may be stale. */
  #suspect: Step | undefined

  add(call: Call): void {
    if (call.text.traits.transactionControl) {
      throw new PgloomError(
        'INVALID_QUERY',
        'a batch is one transaction already, and cannot hold BEGIN, COMMIT or the like',
      )
    }
    this.calls.push(call)
  }

  async run(session: Session, job: Job): Promise<void> {
    const outside = session.status === 'idle'
    try {
      await this.#attempt(session, job, outside)
    } catch (error) {
      const untouched = outside || session.status === 'transaction'
      if (!untouched || job.interruption?.fired || !(await this.#isStale(session, job, error))) throw error
      await this.#attempt(session, job, outside)
    }
  }

  /** Mere suspicion is not enough to run earlier items again, since a rollback leaves sequences advanced. */
  async #isStale(session: Session, job: Job, error: unknown): Promise<boolean> {
    if (!this.#suspect) return false
    if (this.results.length === 0 || provesStale(error)) return true
    const { call, statement } = this.#suspect
    const [now] = await prepare(session, [call], job.traceParent).catch(() => [])
    return now !== undefined && String(now.parameterTypes) !== String(statement?.parameterTypes)
  }

  async #attempt(session: Session, job: Job, outside: boolean): Promise<void> {
    const { calls } = this
    this.results = []
    this.failedAt = undefined
    // A procedure or a command like VACUUM could commit an implicit transaction part-way.
    const explicit = outside && calls.length > 1 && calls.some(isUtility)
    try {
      for (let start = 0; start < calls.length; start = this.results.length) {
        const end = this.#stageEnd(session, start)
        await this.#stage(session, job, start, end, explicit)
      }
    } catch (error) {
      if (outside) await rollBack(session, 'rollback')
      // Earlier stages stand in the caller's transaction, which must not be able to commit them.
      else if (this.results.length > 0) await abortTransaction(session)
      throw error
    }
  }

  /** An item that has yet to be described may depend on DDL before it, which then has to run first. */
  #stageEnd(session: Session, start: number): number {
    let afterUtility = false
    let afterChangeOfReading = false
    for (let index = start; index < this.calls.length; index++) {
      const call = this.calls[index]!
      if (afterUtility && !call.bare && !session.schema.find(call)) return index
      // How an array or an object is written depends on its parameter's type.
      if (afterChangeOfReading && call.args.some(isStructured)) return index
      afterUtility ||= isUtility(call)
      afterChangeOfReading ||= call.changesReading
    }
    return this.calls.length
  }

  async #stage(session: Session, job: Job, start: number, end: number, explicit: boolean): Promise<void> {
    const calls = this.calls.slice(start, end)
    const described = calls.filter((call) => !call.bare)
    const cached = new Set(described.map((call) => session.schema.find(call)))
    const statements = await prepare(session, described, job.traceParent, (error, index) => {
      this.failedAt = start + calls.indexOf(described[index]!)
      return error
    })
    job.stopIfInterrupted()
    let next = 0
    const steps: Step[] = calls.map((call) => ({
      call,
      statement: call.bare ? undefined : statements[next++],
    }))
    const judge = (index: number, error: unknown) => {
      const { statement } = steps[index]!
      if (statement && session.schema.bindFailed(statement, error, !cached.has(statement)))
        this.#suspect = steps[index]
    }

    for (const call of calls) noteChangeOfReading(session, call)
    const begins = explicit && start === 0
    writeWhole(session, (writer) => {
      if (begins) writeBareStatement(writer, 'begin')
      steps.forEach(({ call, statement }, index) => {
        try {
          if (statement) statement.writeBind(writer, '', call)
          else writeBareBind(writer, call.text.sql)
        } catch (error) {
          this.failedAt = start + index
          judge(index, error)
          throw error
        }
        if (!statement?.name) writeDescribe(writer, 'portal', '')
        writeExecute(writer, '', 0)
      })
      if (explicit && end === this.calls.length) writeBareStatement(writer, 'commit')
      writeSync(writer)
    })

    const { results, error, errorAt, errorBeforeRun } = await ResultReader.read(session, steps, begins)
    for (const result of results.slice(0, error === undefined ? steps.length : errorAt))
      this.results.push(result)
    if (error === undefined) return
    if (errorAt < steps.length) this.failedAt = start + errorAt
    if (errorBeforeRun) judge(errorAt, error)
    throw error
  }
}

/** Whether it may change what later items mean. */
function isUtility(call: Call): boolean {
  return !call.text.traits.preparable || call.changesReading
}
