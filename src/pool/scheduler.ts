import { isPending } from '../client/calls/call.js'
import { QueryJob } from '../client/calls/query-job.js'
import type { ClientContext } from '../client/client-options.js'
import type { Dispatcher, Job } from '../client/transactions/job.js'
import { PgloomError } from '../errors.js'
import { copyOfError } from '../failures.js'
import type { PoolStats } from '../tracing/tracer.js'
import { Connector } from './connector.js'
import { Member, type MemberOwner } from './member.js'
import type { PoolConfig } from './pool-options.js'
import { WaitingLine } from './waiting-line.js'

const PING_AFTER_IDLE_MS = 1000

export const poolEnded = () => new PgloomError('POOL_ENDED', 'this pool has been ended')

/** Decides which connection runs what, and when one is opened or closed. */
export class Scheduler implements Dispatcher, MemberOwner {
  readonly context: ClientContext
  readonly config: PoolConfig
  readonly traceParent = undefined
  /** Every open connection, until its socket has closed. */
  readonly #members: Member[] = []
  /** The most recently used is last and goes out first, so that spare ones age and close. */
  readonly #idle: Member[] = []
  readonly #line: WaitingLine
  readonly #connector: Connector
  readonly #sweeper: NodeJS.Timeout
  /** Connections being dialled, being set up, and being pinged. */
  #dialling = 0
  #settingUp = 0
  #checking = 0
  #serving = false
  #onDrained: (() => void) | undefined

  constructor(context: ClientContext, config: PoolConfig) {
    this.context = context
    this.config = config
    this.#connector = new Connector(context, () => this.#serve())
    this.#line = new WaitingLine({
      tracer: context.tracer,
      timeoutMs: config.acquireTimeoutMs,
      timeoutError: () => this.#timeoutError(),
      shortened: () => this.#serve(),
    })
    const sweepMs = Math.min(1000, config.idleTimeoutMs / 4, config.maxLifetimeMs / 20)
    this.#sweeper = setInterval(() => this.#sweep(), sweepMs).unref()
    this.#supply(0)
  }

  get ended(): boolean {
    return this.#onDrained !== undefined
  }

  stats(): PoolStats {
    const { max, min } = this.config
    const total = this.#members.length + this.#dialling
    const connecting = this.#dialling + this.#settingUp
    const idle = this.#idle.length
    return { max, min, total, idle, busy: total - idle - connecting, connecting, waiting: this.#line.size }
  }

  dispatch(job: Job): void {
    if (this.ended) job.fail(poolEnded())
    else if (job.text?.traits.opensTransaction) job.fail(transactionRefused())
    else {
      const now = this.#startWait(job)
      if (this.#line.size === 0 && this.#place(job, now)) return
      this.#wait(job, 'back')
    }
  }

  takeBack(job: Job): void {
    this.#startWait(job)
    this.#wait(job, 'front')
  }

  freed(member: Member): void {
    if (member.session.state === 'closed') return
    member.state = 'idle'
    this.#idle.push(member)
    if (member.since >= member.expiresAt) this.#retire(member)
    this.#serve()
  }

  eased(): void {
    if (this.#line.size > 0) this.#serve()
  }

  /** Refuses new work, and resolves when the rest is done and every socket has closed. */
  drain(): Promise<void> {
    return new Promise((resolve) => {
      this.#onDrained = resolve
      clearInterval(this.#sweeper)
      this.#serve()
    })
  }

  closeByForce(error: () => Error): void {
    this.#line.failAll(error)
    for (const member of [...this.#members]) member.destroy(error())
    // Work that was never sent has just come back.
    this.#line.failAll(error)
    this.#serve()
  }

  #startWait(job: Job): number {
    const { tracer, settings } = this.context
    job.acquireTrace = tracer?.acquireStart?.({ server: settings.server, parent: job.traceParent })
    job.waitingSince = performance.now()
    return job.waitingSince
  }

  #wait(job: Job, place: 'front' | 'back'): void {
    this.#line.add(job, place)

    this.#serve()
  }

  /** Serves the line strictly in order: while a transaction waits, no read passes it, so a connection drains. */
  #serve(): void {
    if (this.#serving) return
    this.#serving = true
    const line = this.#line
    if (line.size > 0) {
      const now = performance.now()
      for (let job = line.first; job && this.#place(job, now); job = line.first);
    }
    this.#serving = false
    if (this.ended && line.size === 0) this.#windDown()
    else this.#supply(line.size)
  }

  #place(job: Job, now: number): boolean {
    const shareable = this.#isShareable(job)
    let member = this.#takeIdle(now)
    if (!member && shareable) {
      for (const each of this.#members) {
        if ((!member || each.queue.running < member.queue.running) && each.hasRoomFor(job, now)) member = each
      }
      // Sharing is for when no connection is to be had; open one for those who come next.
      if (member) this.#supply(1)
    }
    if (!member) return false
    this.#give(member, job, shareable, now)
    return true
  }

  #give(member: Member, job: Job, shareable: boolean, now: number): void {
    if (job.line) this.#line.remove(job)
    member.give(job, shareable, now)
  }

  #isShareable(job: Job): boolean {
    const { pipeline } = this.config
    if (!(job instanceof QueryJob) || job.interruption || pipeline === 'off') return false
    const { traits, quick } = job.call.text
    job.pipelinesWrite = pipeline === 'all' && traits.plainWrite
    return quick && (traits.shareable || job.pipelinesWrite)
  }

  /** An idle connection that needs no ping. Starts pings as far as there are callers for them. */
  #takeIdle(now: number): Member | undefined {
    for (let member = this.#idle.at(-1); member; member = this.#idle.at(-1)) {
      if (now >= member.expiresAt) {
        this.#retire(member)
        continue
      }
      const wanted = this.#wantsPing(member, now)
      // The hook may have used the pool.
      if (this.#idle.at(-1) !== member) continue
      if (wanted === false) return this.#idle.pop()
      if (this.#checking >= Math.max(1, this.#line.size)) break
      void this.#check(this.#idle.pop()!, wanted)
    }
    return undefined
  }

  #wantsPing(member: Member, now: number): boolean | PromiseLike<boolean> {
    const { shouldPing } = this.config
    const idleMs = Math.max(0, now - member.since)
    if (!shouldPing) return idleMs > PING_AFTER_IDLE_MS
    try {
      const wanted = shouldPing({ connection: member.hookConnection, idleMs })
      return isPending(wanted) ? wanted.then(Boolean, () => true) : Boolean(wanted)
    } catch {
      return true
    }
  }

  async #check(member: Member, wanted: true | PromiseLike<boolean>): Promise<void> {
    this.#checking++
    const healthy = await member.check(wanted).then(
      () => true,
      () => false,
    )
    this.#checking--
    if (healthy) {
      this.#offer(member)
      return
    }
    // The others are likely dead too. Checked in turn, each would cost the caller a whole deadline.
    const now = performance.now()
    for (const other of this.#idle.splice(0)) {
      const doubted = this.#wantsPing(other, now)
      if (doubted === false) this.#idle.push(other)
      else void this.#check(other, doubted)
    }
    this.#supply(this.#line.size + this.#checking)
    this.#serve()
  }

  /** Gives a connection that has just proved itself to the first caller, with no question of a ping. */
  #offer(member: Member): void {
    const job = this.#line.first
    member.since = performance.now()
    if (!job || member.session.state === 'closed') this.freed(member)
    else this.#give(member, job, this.#isShareable(job), member.since)
    this.#serve()
  }

  /** Opens connections for `callers` who have none coming, and up to `min`. */
  #supply(callers: number): void {
    const { min, max } = this.config
    for (let total = this.#members.length + this.#dialling; total < max && this.#connector.mayOpen; total++) {
      const coming = this.#dialling + this.#settingUp + this.#checking + this.#idle.length
      if (coming >= callers && (total >= min || this.ended)) return
      void this.#open()
    }
  }

  async #open(): Promise<void> {
    this.#dialling++
    const session = await this.#connector.open().catch((error) => this.#dialFailed(error))
    this.#dialling--
    if (session) {
      const member = new Member(session, this)
      this.#members.push(member)
      if (session.state === 'closed') this.#lost(member)
      else session.observe({ closed: () => this.#lost(member) })
      await this.#setUp(member)
    }
    this.#serve()
  }

  #dialFailed(error: unknown): undefined {
    // While other connections work, callers are better off waiting for those.
    const others = this.#members.some(({ state }) => state !== 'closing') || this.#dialling > 1
    if (!others && !this.#connector.isPassing(error)) this.#line.failAll(() => copyOfError(error))
  }

  async #setUp(member: Member): Promise<void> {
    this.#settingUp++
    try {
      await member.setUp()
    } catch (error) {
      this.#settingUp--
      const caller = this.#connector.isPassing(error) ? undefined : this.#line.first
      if (caller) caller.fail(error)
      else this.#connector.failed(error)
      return
    }
    this.#settingUp--
    this.#connector.succeeded()
    this.#offer(member)
  }

  #lost(member: Member): void {
    member.state = 'closing'
    remove(this.#idle, member)
    void member.session.gone.then(() => {
      remove(this.#members, member)
      this.#serve()
    })
  }

  #retire(member: Member): void {
    remove(this.#idle, member)
    member.close()
  }

  #sweep(): void {
    const { min, idleTimeoutMs } = this.config
    const now = performance.now()
    let spare = this.#members.filter(({ state }) => state !== 'closing').length - min
    for (const member of [...this.#idle]) {
      if (now >= member.expiresAt || (spare > 0 && now - member.since >= idleTimeoutMs)) {
        this.#retire(member)
        spare--
      }
    }
  }

  #windDown(): void {
    this.#connector.abort()
    for (const member of [...this.#idle]) this.#retire(member)
    if (this.#members.length + this.#dialling > 0) return
    this.#line.dispose()
    this.#onDrained?.()
  }

  #timeoutError(): PgloomError {
    const { max, idle, busy, connecting, waiting } = this.stats()
    const cause = this.#connector.lastError
    const state = `max ${max}, busy ${busy}, idle ${idle}, connecting ${connecting}, waiting ${waiting}`
    const advice =
      cause instanceof Error
        ? `the last attempt to connect failed: ${cause.message}`
        : 'look for slow statements and connections never released, or raise max'
    const message = `no connection came free within ${this.config.acquireTimeoutMs} ms (${state}); ${advice}`
    return new PgloomError('ACQUIRE_TIMEOUT', message, { cause })
  }
}

function transactionRefused(): PgloomError {
  return new PgloomError(
    'TRANSACTION_ON_POOL',
    "on a pool, a transaction opened by plain SQL would take in other callers' statements; use pool.transaction(), or pool.acquire() for a connection of your own",
  )
}

function remove(members: Member[], member: Member): void {
  const index = members.indexOf(member)
  if (index >= 0) members.splice(index, 1)
}
