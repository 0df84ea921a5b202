import { createHash } from 'node:crypto'
import type { AnyRow, ManualTransaction } from '../../client/queryable.js'
import { PgloomError } from '../../errors.js'
import { quoteLiteral } from '../../sql/quote.js'
import { dropSlotCommand } from '../protocol/commands.js'
import { formatLsn } from '../protocol/lsn.js'
import { type ChangeEvent, NONE_UNCHANGED } from './change-events.js'
import { ChangeStream } from './change-stream.js'
import type { EventSource } from './event-source.js'
import { MORE_SLOTS } from './explain-error.js'
import type { Progress } from './progress.js'
import {
  isNameGone,
  lockTables,
  namesHold,
  type PublishedTable,
  readPublishedTables,
} from './published-tables.js'
import type { ReplicationSession, WatchedConnection } from './replication-session.js'
import { SESSION_SETTINGS, type TextQuery, textQuery } from './side-connection.js'

interface Reading extends Pick<WatchedConnection, 'hangUp' | 'watch'> {
  name: 'reading'
  tx: ManualTransaction
  query: TextQuery
  tables: PublishedTable[]
  rows: AsyncIterator<AnyRow> | undefined
}

type Phase =
  | Reading
  /** The commit is at hand or delivered, and the replication connection is idle. */
  | { name: 'read' }
  /** The consumer went on without acknowledging, so changes come from the temporary slot. */
  | { name: 'streaming'; stream: ChangeStream | undefined }

const COPY_AT_CLOSE_MS = 5000

/**
 * The existing rows, as one transaction. It works on a temporary slot, and copies that to the durable name
 * only when the consumer acknowledges the commit. So the durable slot exists only if the snapshot was
 * processed, and a crash at any earlier point leaves nothing behind and starts it again.
 */
export class Snapshot implements EventSource {
  readonly lsn: bigint
  readonly #session: ReplicationSession
  readonly #progress: Progress
  readonly #slot: string
  readonly #takenAt = new Date()
  readonly #pings: NodeJS.Timeout
  #phase: Phase
  #ready: ChangeEvent | undefined
  #ping: Promise<unknown> | undefined
  #copy: Promise<void> | undefined

  static async start(session: ReplicationSession, progress: Progress): Promise<Snapshot> {
    const { plan } = session
    // The same for every consumer of this slot, so that only one of them can be at work on it.
    const slot = `pgloom_snapshot_${createHash('sha256').update(plan.slot).digest('hex').slice(0, 24)}`
    for (;;) {
      const { consistentPoint, snapshotName } = await session.createSlot(slot, {
        temporary: true,
        snapshot: 'export',
      })
      const reading = await importSnapshot(session, snapshotName ?? '')
      if (reading) return new Snapshot(session, progress, slot, consistentPoint, reading)
      await session.run(dropSlotCommand(slot, false))
    }
  }

  private constructor(
    session: ReplicationSession,
    progress: Progress,
    slot: string,
    lsn: bigint,
    reading: Reading,
  ) {
    this.#session = session
    this.#progress = progress
    this.#slot = slot
    this.lsn = lsn
    this.#phase = reading
    const commitTime = this.#takenAt
    this.#ready = { kind: 'begin', snapshot: true, xid: 0, commitLsn: lsn, commitTime, origin: undefined }
    // The slot lives as long as the replication connection, which must not be taken for abandoned.
    this.#pings = setInterval(() => this.#sendPing(), session.timing.intervalMs)
  }

  poll(): ChangeEvent | undefined {
    const phase = this.#phase
    if (phase.name === 'streaming') return this.#mayHandOver() ? undefined : phase.stream?.poll()
    const event = this.#ready
    this.#ready = undefined
    if (event?.kind === 'commit') this.#progress.deliver(this.lsn)
    return event
  }

  async wait(): Promise<'over' | undefined> {
    const phase = this.#phase
    if (phase.name === 'reading')
      return this.#read(phase).catch((error) => (isNameGone(error) ? 'over' : Promise.reject(error)))
    if (this.#mayHandOver()) {
      await this.#copy
      return 'over'
    }
    if (phase.name === 'streaming') return phase.stream?.wait()
    const streaming: Phase = { name: 'streaming', stream: undefined }
    this.#phase = streaming
    await this.#stopPings()
    streaming.stream = await ChangeStream.start(this.#session, this.#progress, this.#slot, 'temporary')
  }

  acknowledged(): void {
    if (this.#copy || this.#progress.acknowledged < this.lsn) return
    this.#copy = this.#copySlot()
    // `wait` raises the failure.
    this.#copy.catch(() => {})
    if (this.#phase.name === 'streaming') this.#phase.stream?.wake()
  }

  async close(): Promise<void> {
    clearInterval(this.#pings)
    const timer = setTimeout(() => this.#session.end(), COPY_AT_CLOSE_MS)
    await this.#copy?.catch(() => {})
    clearTimeout(timer)
    await this.#session.end()
    if (this.#phase.name === 'reading') await abandon(this.#phase)
  }

  /** The durable slot takes over between two transactions, so that none is repeated. */
  #mayHandOver(): boolean {
    const phase = this.#phase
    return this.#copy !== undefined && !(phase.name === 'streaming' && phase.stream?.midTransaction)
  }

  /** No lock keeps a schema from being renamed. The snapshot is then `'over'`, and a new one is taken. */
  async #read(reading: Reading): Promise<'over' | undefined> {
    const { walsender, plan } = this.#session
    for (let current = reading.tables[0]; current; current = reading.tables[0]) {
      if (walsender.failure) throw walsender.failure
      const { schema, table, select } = current
      reading.rows ??= reading.tx.stream(select, [], { types: plan.options.types ?? {} })
      const { done, value: row } = await reading.watch(reading.rows.next())
      if (!done) {
        this.#ready = { kind: 'snapshot', schema, table, row, old: undefined, unchanged: NONE_UNCHANGED }
        return
      }
      reading.rows = undefined
      if (!(await namesHold(reading.query, [current]))) return 'over'
      reading.tables.shift()
    }
    // Every row has been read, so nothing depends on this.
    await reading.watch(reading.tx.commit()).catch(() => {})
    reading.hangUp()
    this.#phase = { name: 'read' }
    this.#ready = { kind: 'commit', lsn: this.lsn, xid: 0, commitTime: this.#takenAt }
  }

  #sendPing(): void {
    this.#ping ??= this.#session.run('select 1').then(
      () => {
        this.#ping = undefined
      },
      (error) => {
        // Any error drops a temporary slot. Hanging up also ends a fetch that waits on a dead link.
        this.#session.walsender.destroy(error)
        if (this.#phase.name === 'reading') this.#phase.hangUp()
      },
    )
  }

  async #stopPings(): Promise<void> {
    clearInterval(this.#pings)
    await this.#ping
  }

  async #copySlot(): Promise<void> {
    const session = this.#session
    // The position tells our slot from one that another consumer made after our connection was lost.
    const sql = `select pg_catalog.pg_copy_logical_replication_slot(slot_name, '${session.plan.slot}', false)::text
      from pg_catalog.pg_replication_slots
      where slot_name = '${this.#slot}' and confirmed_flush_lsn = '${formatLsn(this.lsn)}'`
    const streaming = this.#phase.name === 'streaming'
    await this.#stopPings()
    const rows = streaming ? await session.beside((query) => query(sql)) : (await session.run(sql)).rows
    if (rows.length === 0) throw new PgloomError('CONNECTION_LOST', "the snapshot's temporary slot is gone")
  }
}

/** Undefined when a table was changed in the meantime, which takes a new snapshot. */
async function importSnapshot(session: ReplicationSession, name: string): Promise<Reading | undefined> {
  const { connection, hangUp, watch } = await session.connectBeside()
  await watch(connection.script(`${SESSION_SETTINGS}; set row_security = off`))
  const tx = await watch(connection.begin({ isolation: 'repeatable read', readOnly: true }))
  const query: TextQuery = (sql) => watch(textQuery(tx)(sql))
  const reading: Reading = { name: 'reading', hangUp, watch, tx, query, tables: [], rows: undefined }
  let usable = false
  try {
    await watch(tx.script(`set transaction snapshot ${quoteLiteral(name)}`))
    await checkRoomForCopy(session)
    reading.tables = await readPublishedTables(
      query,
      session.plan.publications,
      session.walsender.majorVersion,
    )
    usable = await lockTables(query, reading.tables)
    return usable ? reading : undefined
  } finally {
    if (!usable) await abandon(reading)
  }
}

/** Hanging up is all that the server needs. The rest ends the tracer's spans. */
async function abandon({ hangUp, rows, tx }: Reading): Promise<void> {
  hangUp()
  await rows?.return?.().catch(() => {})
  await tx.rollback().catch(() => {})
}

/** Better known before a snapshot of hours than after it. */
async function checkRoomForCopy(session: ReplicationSession): Promise<void> {
  const [slots] = await session.records(`
    select count(*) < pg_catalog.current_setting('max_replication_slots')::int as room
    from pg_catalog.pg_replication_slots`)
  if (slots?.room === 't') return
  throw new PgloomError('SLOT_LIMIT', `a snapshot needs two free replication slots; ${MORE_SLOTS}`)
}
