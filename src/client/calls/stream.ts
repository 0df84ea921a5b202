import { PgloomError } from '../../errors.js'
import { count } from '../../option-checks.js'
import { writeClose, writeDescribe, writeExecute, writeSync } from '../../protocol/query-writers.js'
import type { RewrittenQuery } from '../../sql/query-rewriter.js'
import type { StreamOptions } from '../queryable.js'
import { command, exchange, writeWhole } from '../session/exchange.js'
import type { Session } from '../session/session.js'
import { noteChangeOfReading, prepare } from '../statements/prepare.js'
import type { Statement } from '../statements/statement.js'
import { Interruption } from '../transactions/interruption.js'
import type { Dispatcher, Job } from '../transactions/job.js'
import { Call, type CallOptions, isPending, rewrite, traced } from './call.js'
import { Enclosure } from './enclosure.js'
import { ResultReader } from './result-reader.js'

const FIRST_CHUNK_ROWS = 16
const MOST_CHUNK_ROWS = 2000
/** Chunks grow by steps, since the first rows may be smaller than those to come. */
const GROWTH = 4
const CHUNK_BYTES = 1024 * 1024
const NO_OUTCOME = Object.freeze({ command: undefined, rowCount: undefined })

export async function* streamRows(
  dispatcher: Dispatcher,
  source: unknown,
  args: unknown,
  options: (CallOptions & StreamOptions) | undefined,
): AsyncIterableIterator<unknown> {
  const { context, traceParent: parent } = dispatcher
  const { tracer, settings } = context
  let interruption: Interruption | undefined
  let portal: Portal | undefined
  let trace: unknown
  let ending: Promise<void> | undefined
  /** An abort that undid a write while the consumer was busy, and that it has yet to hear of. */
  let unheard: { error: unknown } | undefined

  const end = (failure: { error: unknown } | undefined) => {
    ending ??= (async () => {
      let error = failure?.error
      try {
        await portal?.close(failure)
      } catch (cause) {
        error = cause
        throw cause
      } finally {
        interruption?.dispose()
        tracer?.queryEnd?.(trace, {
          error,
          server: portal?.enclosure.session.server,
          command: portal?.command,
          rowCount: portal?.rowCount,
        })
      }
    })()
    return ending
  }

  const abandon = (stop: Interruption) => {
    if (!portal?.readsOnly) unheard = { error: stop.error() }
    return end({ error: stop.error() })
  }

  try {
    let rewritten: RewrittenQuery | undefined
    try {
      interruption = new Interruption(options ?? {})
      const query = rewrite(source, args)
      rewritten = isPending(query) ? await interruption.race(query) : query
    } finally {
      trace = tracer?.queryStart?.({
        ...traced(rewritten, source),
        kind: 'stream',
        server: settings.server,
        parent,
      })
    }
    const call = new Call(context, rewritten, options).refuseCopy()
    if (call.text.traits.transactionControl) {
      throw new PgloomError('INVALID_QUERY', 'BEGIN, COMMIT and the like cannot be streamed')
    }
    const chunkSize = options?.chunkSize === undefined ? undefined : count('chunkSize', options.chunkSize, 1)
    const stop = interruption
    portal = new Portal(call, await Enclosure.open(dispatcher, 'stream', trace, stop))
    const { session } = portal.enclosure

    for (let rowsGiven = 0, size = chunkSize ?? FIRST_CHUNK_ROWS; portal.command === undefined; ) {
      const fetched = await portal.fetch(size)
      size = chunkSize ?? portal.suitableSize
      const presented = call.reshapes ? call.present(fetched, NO_OUTCOME, rowsGiven) : fetched
      const rows = isPending(presented) ? await stop.race(presented) : presented
      rowsGiven += rows.length
      // The consumer may never ask again, so an abort frees the connection without waiting for it.
      const stopWatching = stop.watch(() => void (ending || abandon(stop).catch(() => {})))
      for (let index = 0; index < rows.length && !stop.fired; index++, session.callerSteps++)
        yield rows[index]
      stopWatching()
      if (stop.fired) throw stop.error()
    }
  } catch (error) {
    unheard = undefined
    await end({ error })
    throw error
  } finally {
    // Left just after an abort, before the watcher above has run.
    if (interruption?.fired && !ending) await abandon(interruption)
    await end(undefined)
    if (unheard) await Promise.reject(unheard.error)
  }
}

/** A named portal, read some rows at a time. It needs a transaction to outlive each round trip. */
class Portal {
  /** Set when the last row has come. */
  command: string | undefined
  rowCount = 0
  suitableSize = FIRST_CHUNK_ROWS
  readonly enclosure: Enclosure
  readonly #call: Call
  readonly #name: string
  #statement: Statement | undefined

  constructor(call: Call, enclosure: Enclosure) {
    this.enclosure = enclosure
    this.#call = call
    this.#name = enclosure.session.schema.nextName()
  }

  get readsOnly(): boolean {
    return this.#call.text.traits.shareable
  }

  async fetch(size: number): Promise<unknown[]> {
    const reader = await this.enclosure.run((session, job) =>
      this.#statement ? this.#execute(session, this.#statement, size) : this.#open(session, job, size, true),
    )
    const { rows, command, rowCount } = reader.results[0]!
    // A write's tag counts all its rows, and a read's only those of the last fetch.
    this.rowCount = rows.length > 0 || this.rowCount > 0 ? this.rowCount + rows.length : rowCount
    if (!reader.suspended) this.command = command
    const fitting = Math.floor((CHUNK_BYTES * rows.length) / (reader.rowBytes || 1))
    this.suitableSize = Math.max(1, Math.min(MOST_CHUNK_ROWS, size * GROWTH, fitting))
    return rows
  }

  /** Leaving early is no failure: a write has run in full by its first row, and is committed. */
  close(failure: { error: unknown } | undefined): Promise<void> {
    const closePortal = (session: Session) =>
      exchange(session, (writer) => {
        writeClose(writer, 'portal', this.#name)
        writeSync(writer)
      })
    return this.enclosure.close(failure, { mayWrite: !this.readsOnly, tidy: this.#statement && closePortal })
  }

  async #open(session: Session, job: Job, size: number, mayRetry: boolean): Promise<ResultReader> {
    const call = this.#call
    const fresh = session.schema.find(call) === undefined
    const [statement] = (await prepare(session, [call], job.traceParent)) as [Statement]
    job.stopIfInterrupted()
    noteChangeOfReading(session, call)
    let beforeRun = true
    try {
      writeWhole(session, (writer) => statement.writeBind(writer, this.#name, call))
      this.#statement = statement
      const reader = await this.#read(session, statement, size)
      if (reader.error === undefined) return reader
      beforeRun = reader.errorBeforeRun
      throw reader.error
    } catch (error) {
      const stale = beforeRun && session.schema.bindFailed(statement, error, fresh)
      const aborted = session.status === 'failed'
      if (!stale || !mayRetry || (aborted && !this.enclosure.ownsTransaction)) throw error
      if (aborted) await command(session, 'rollback; begin')
      return this.#open(session, job, size, false)
    }
  }

  async #execute(session: Session, statement: Statement, size: number): Promise<ResultReader> {
    const reader = await this.#read(session, statement, size)
    if (reader.error !== undefined) throw reader.error
    return reader
  }

  #read(session: Session, statement: Statement, size: number): Promise<ResultReader> {
    const { writer } = session
    if (statement.name === '') writeDescribe(writer, 'portal', this.#name)
    writeExecute(writer, this.#name, Math.min(size, 2 ** 31 - 1))
    writeSync(writer)
    return ResultReader.read(session, [{ call: this.#call, statement }])
  }
}
