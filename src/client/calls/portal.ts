import { writeClose, writeExecute, writeSync } from '../../protocol/query-writers.js'
import { quoteIdentifier } from '../../sql/quote.js'
import { now } from '../../timers.js'
import { command, exchange, textRows } from '../session/exchange.js'
import type { Session } from '../session/session.js'
import type { Step } from '../statements/step.js'
import type { EnclosingTransaction } from '../transactions/enclosing-transaction.js'
import type { Backend, Job, Runner } from '../transactions/job.js'
import type { Call } from './call.js'
import { describeAhead } from './describe.js'
import { Flight } from './flight.js'
import { ResultReader } from './result-reader.js'

export const FIRST_CHUNK_ROWS = 16
const MOST_CHUNK_ROWS = 2000
/** Chunks grow by steps, since the first rows may be smaller than those to come. */
const GROWTH = 4
const CHUNK_BYTES = 1024 * 1024

/** Gives a row if the transaction has changed a table. `nextval` takes a transaction id too, but is never undone. */
const HAS_WRITTEN = `select where pg_catalog.pg_current_xact_id_if_assigned() is not null and exists (
  select from pg_catalog.pg_locks l left join pg_catalog.pg_class c on c.oid = l.relation
  where l.pid = pg_catalog.pg_backend_pid() and l.locktype in ('relation', 'object')
    and l.mode <> 'AccessShareLock' and c.relkind is distinct from 'S')`

/** A named portal, read some rows at a time. It needs a transaction to outlive each round trip. */
export class Portal {
  readonly transaction: EnclosingTransaction
  readonly #call: Call
  #name = ''
  #step: Step | undefined
  #command: string | undefined
  #rowCount = 0
  #suitableSize = FIRST_CHUNK_ROWS

  constructor(call: Call, transaction: EnclosingTransaction) {
    this.transaction = transaction
    this.#call = call
  }

  /** Set when the last row has come. */
  get command(): string | undefined {
    return this.#command
  }

  get rowCount(): number {
    return this.#rowCount
  }

  get suitableSize(): number {
    return this.#suitableSize
  }

  get backend(): Backend {
    return this.transaction.backend
  }

  get readsOnly(): boolean {
    return this.#call.text.traits.plainRead
  }

  async fetch(size: number): Promise<unknown[]> {
    const step = this.#step
    const mostRows = Math.min(size, 2 ** 31 - 1)
    const reader = await (step
      ? this.transaction.run((runner) => this.#execute(runner, step, mostRows))
      : this.transaction.run((runner, job) => this.#open(runner, job, mostRows), true))
    const { rows, command, rowCount } = reader.results[0]!
    // A write's tag counts all its rows, and a read's only those of the last fetch.
    this.#rowCount = rows.length > 0 || this.#rowCount > 0 ? this.#rowCount + rows.length : rowCount
    if (!reader.suspended) this.#command = command
    const fitting = Math.floor((CHUNK_BYTES * rows.length) / (reader.rowBytes || 1))
    this.#suitableSize = Math.max(1, Math.min(MOST_CHUNK_ROWS, size * GROWTH, fitting))
    return rows
  }

  /** Leaving early is no failure: the statement's writes, if it has made any, are completed and then committed. */
  async close(failure: { error: unknown } | undefined): Promise<void> {
    const closePortal = (session: Session) =>
      exchange(session, (writer) => {
        writeClose(writer, 'portal', this.#name)
        writeSync(writer)
      })
    const closing = { mayWrite: !this.readsOnly, tidy: this.#step && closePortal }
    if (!failure && this.#command === undefined && this.#mayBePartDone) {
      await this.transaction
        .run(({ session }) => this.#completeWrites(session))
        .catch(async (error) => {
          await this.transaction.close({ error }, closing)
          throw error
        })
    }
    await this.transaction.close(failure, closing)
  }

  /**
   * INSERT, UPDATE and DELETE have run in full by their first row, but a SELECT runs only as far as it is fetched,
   * and its functions may write. In the caller's transaction, a read's writes cannot be told from the caller's own.
   */
  get #mayBePartDone(): boolean {
    const { plainRead, plainWrite, preparable } = this.#call.text.traits
    if (!preparable || plainWrite || this.transaction.session.status !== 'transaction') return false
    return this.transaction.isOwn || !plainRead
  }

  async #completeWrites(session: Session): Promise<void> {
    // A notification is a write that leaves no trace until the commit.
    const notifies = this.#call.text.traits.functions.includes('pg_notify')
    if (notifies || (await textRows(session, HAS_WRITTEN)).length > 0)
      await command(session, `move all in ${quoteIdentifier(this.#name)}`)
  }

  /** The description's locks last to the transaction's end, so the types cannot change before the Bind. */
  async #open(runner: Runner, job: Job, mostRows: number): Promise<ResultReader> {
    const { statements } = runner
    const [described] = await describeAhead(runner, job, [this.#call], { purpose: 'run' })
    job.stopIfInterrupted()
    const step = statements.planStreaming(this.#call, job.settings, now(), described!)
    const flight = new Flight(runner, job, undefined)
    this.#name = statements.nextName()
    try {
      flight.add(step, this.#name, mostRows)
    } catch (error) {
      flight.discard()
      throw error
    }
    this.#step = step
    return successful((await flight.fly()).reader)
  }

  async #execute(runner: Runner, step: Step, mostRows: number): Promise<ResultReader> {
    const { session } = runner
    writeExecute(session.writer, this.#name, mostRows)
    writeSync(session.writer)
    return successful(
      await new Promise((replied) => session.send(new ResultReader(runner, [step], { replied }))),
    )
  }
}

function successful(reader: ResultReader): ResultReader {
  if (reader.error !== undefined) throw reader.error
  return reader
}
