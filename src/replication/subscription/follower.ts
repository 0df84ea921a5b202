import { setTimeout as delay } from 'node:timers/promises'
import { PgloomError } from '../../errors.js'
import { quoteLiteral } from '../../sql/quote.js'
import type { SystemIdentity } from '../protocol/command-results.js'
import { formatLsn } from '../protocol/lsn.js'
import { ChangeStream } from './change-stream.js'
import type { EventSource } from './event-source.js'
import { explainError, slotMissing, slotMoved } from './explain-error.js'
import { Progress } from './progress.js'
import { type Backend, ReplicationSession } from './replication-session.js'
import { checkHistory, checkPublications, checkWalLevel, readSlotPosition } from './server-checks.js'
import { Snapshot } from './snapshot.js'
import type { Plan } from './subscribe-options.js'

/** What is known of the durable slot. */
type Stage =
  | { name: 'new' }
  /** It is to be copied from the snapshot at `lsn`, and may have been if that is acknowledged. */
  | { name: 'snapshot'; lsn: bigint }
  | { name: 'following'; lastSeenAt: bigint }

/** A consumer that was killed a moment ago holds its slot until the server has noticed. */
const SLOT_IN_USE_WAITS_MS = [50, 100, 200, 400, 800]
const SETTLE_MS = 5000

/** Follows one slot across connections: it decides where each goes on, or that none safely can. */
export class Follower {
  readonly plan: Plan
  readonly progress = new Progress()
  #stage: Stage = { name: 'new' }
  #system: SystemIdentity | undefined
  /** Our last walsender, which outlives a link that died silently, and then still holds the slot. */
  #holder: Backend | undefined

  constructor(plan: Plan) {
    this.plan = plan
  }

  async open(signal: AbortSignal): Promise<EventSource> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#withSession(signal, (session) => this.#openSource(session))
      } catch (cause) {
        const error = explainError(cause, this.plan)
        const waitMs = SLOT_IN_USE_WAITS_MS[attempt]
        if (!waitMs || (error as PgloomError)?.code !== 'SLOT_IN_USE') throw error
        await delay(waitMs, undefined, { signal })
      }
    }
  }

  /**
   * Makes sure, once the source is closed, that the slot is free and has every acknowledgement. A status
   * update gets no receipt, and the link may have been down. If this fails too, a restart repeats some events.
   */
  async settle(): Promise<void> {
    const unsaved = this.#stage.name === 'following' && this.progress.acknowledged > this.#stage.lastSeenAt
    if (!this.#holder && !unsaved) return
    const deadline = AbortSignal.timeout(
      Math.ceil(Math.min(SETTLE_MS, this.plan.options.silenceTimeoutMs ?? SETTLE_MS)),
    )
    await this.#withSession(deadline, async (session) => {
      this.#holder = undefined
      if (this.#stage.name !== 'new') await this.#saveAcknowledged(session)
      await session.end()
    }).catch(() => {})
  }

  /** Ends the session if `work` fails or `signal` is aborted meanwhile. */
  async #withSession<Result>(
    signal: AbortSignal,
    work: (session: ReplicationSession) => Promise<Result>,
  ): Promise<Result> {
    const session = await ReplicationSession.open(this.plan, signal)
    const end = () => session.end()
    signal.addEventListener('abort', end)
    try {
      signal.throwIfAborted()
      const backend = await session.configure()
      this.#system = await checkHistory(session, this.#system, this.progress.delivered)
      if (this.#holder) await evict(session, this.#holder)
      this.#holder = backend
      return await work(session)
    } catch (error) {
      await end()
      throw error
    } finally {
      signal.removeEventListener('abort', end)
    }
  }

  async #openSource(session: ReplicationSession): Promise<EventSource> {
    const { plan, progress } = this
    await checkWalLevel(session)
    await checkPublications(session)
    let position = await readSlotPosition(session)
    if (position === undefined) {
      if (this.#stage.name === 'following') throw slotMissing(plan)
      if (plan.options.snapshot) {
        const snapshot = await Snapshot.start(session, progress)
        this.#stage = { name: 'snapshot', lsn: snapshot.lsn }
        return snapshot
      }
      position = (await session.createSlot(plan.slot, {})).consistentPoint
    }
    this.#takeUp(position)
    return ChangeStream.start(session, progress, plan.slot, 'durable')
  }

  #takeUp(position: bigint): void {
    const { progress } = this
    const stage = this.#stage
    if (stage.name === 'new') progress.startAt(position)
    else if (
      position > progress.furthest ||
      (stage.name === 'snapshot' && progress.acknowledged < stage.lsn)
    ) {
      throw slotMoved(this.plan)
    }
    progress.slotFoundAt(position)
    this.#stage = { name: 'following', lastSeenAt: position }
  }

  async #saveAcknowledged(session: ReplicationSession): Promise<void> {
    const position = await readSlotPosition(session)
    if (position === undefined) return
    this.#takeUp(position)
    const { acknowledged } = this.progress
    if (position >= acknowledged) return
    await session.run(
      `select pg_catalog.pg_replication_slot_advance('${this.plan.slot}', '${formatLsn(acknowledged)}')`,
    )
    this.#takeUp(acknowledged)
  }
}

/** A role may end its own processes. Where that right was revoked, `wal_sender_timeout` ends it in time. */
async function evict(session: ReplicationSession, { pid, startedAt }: Backend): Promise<void> {
  const old = `from pg_catalog.pg_stat_activity
    where pid = ${pid} and extract(epoch from backend_start)::text = ${quoteLiteral(startedAt)}`
  const isThere = async () => (await session.records(`select pid ${old}`)).length > 0
  if (!(await isThere())) return
  await session.run(`select pg_catalog.pg_terminate_backend(pid, 1000) ${old}`).catch(() => {})
  if (!(await isThere())) return
  throw new PgloomError(
    'CONNECT_FAILED',
    `the process ${pid}, which served our last connection, has not yet ended`,
  )
}
