import { QueryJob } from '../client/calls/query-job.js'
import { ConnectionHandle } from '../client/connection.js'
import { discard } from '../client/discard.js'
import type { Connection } from '../client/queryable.js'
import { command } from '../client/session/exchange.js'
import type { Session } from '../client/session/session.js'
import { type Job, Task } from '../client/transactions/job.js'
import { JobQueue, type QueueOwner } from '../client/transactions/job-queue.js'
import { Claim, Scope } from '../client/transactions/scope.js'
import { rollBack } from '../client/transactions/transaction-block.js'
import { PgloomError } from '../errors.js'
import type { PoolConfig } from './pool-options.js'

/** A statement is quick if it takes no more than this beyond two round trips. */
const QUICK_MS = 10
/** The most statements in flight on one connection. The rest wait in the pool, free to go anywhere. */
const MOST_IN_FLIGHT = 128

/**
 * `shared`: running statements that others may queue behind. `alone`: running one job. `held`: given to a
 * caller. `tended`: the pool itself is setting it up, pinging it or resetting it.
 */
type MemberState = 'idle' | 'shared' | 'alone' | 'held' | 'tended' | 'closing'

export interface MemberOwner {
  readonly config: PoolConfig
  /** It is idle, outside a transaction, and free for the next caller. */
  freed(member: Member): void
  /** It has room for another statement. */
  eased(): void
  takeBack(job: Job): void
}

const hookOver = () =>
  new PgloomError('CONNECTION_RELEASED', "a hook's connection can be used only until the hook has finished")

/** One of a pool's connections: who has it, and what must happen before the next caller does. */
export class Member implements QueueOwner {
  readonly session: Session
  readonly queue: JobQueue
  readonly expiresAt: number
  /** The same object for every hook, and usable only while one runs. */
  readonly hookConnection: Connection
  state: MemberState = 'tended'
  /** When it became idle, or when the statement that it is running began. */
  since = 0
  readonly #owner: MemberOwner
  #scope: Scope
  #hookScope: Scope
  #use: 'statements' | 'scope' = 'scope'
  #needsDiscard = false

  constructor(session: Session, owner: MemberOwner) {
    this.session = session
    this.#owner = owner
    this.queue = new JobQueue(session)
    this.queue.owner = this
    this.expiresAt = performance.now() + owner.config.maxLifetimeMs * (1 - Math.random() / 10)
    this.#scope = this.#hookScope = new Scope(this.queue, 'connection', () => {})
    this.#hookScope.close(hookOver)
    this.hookConnection = new ConnectionHandle(() => this.#hookScope)
  }

  get movesJobs(): boolean {
    return this.#use === 'statements'
  }

  /** Whether a shareable job may be queued here now. */
  hasRoomFor(job: Job, now: number): boolean {
    const { queue } = this
    return (
      this.state === 'shared' &&
      queue.flowing &&
      queue.running < MOST_IN_FLIGHT &&
      this.#isQuick(now - this.since) &&
      now < this.expiresAt &&
      job.isReadyToSend(this.session)
    )
  }

  give(job: Job, shareable: boolean, now: number): void {
    const { tracer } = this.session.context
    if (tracer) {
      tracer.acquireEnd?.(job.acquireTrace, { error: undefined, server: this.session.server })
      job.waitingSince = now
    }
    if (job instanceof Claim) {
      this.#lend(job)
      return
    }
    if (this.state !== 'shared') this.since = now
    this.state = shareable ? 'shared' : 'alone'
    this.#use = 'statements'
    this.queue.dispatch(job)
  }

  progressed(job: Job | undefined): void {
    if (job && this.#use === 'statements') this.#finished(job)
    if (this.state !== 'shared' && this.state !== 'alone') return
    if (this.queue.idle) this.#cleanUp()
    else this.#owner.eased()
  }

  takeBack(job: Job): void {
    this.#traceRelease(job)
    this.#owner.takeBack(job)
  }

  /** Runs `afterConnect`. Like the two below, it rejects if the connection is not fit for use. */
  setUp(): Promise<void> {
    const { afterConnect, acquireTimeoutMs } = this.#owner.config
    return this.#tend('afterConnect', acquireTimeoutMs, () => afterConnect?.(this.hookConnection))
  }

  /** Pings, if `wanted` resolves to true. */
  check(wanted: true | PromiseLike<boolean>): Promise<void> {
    const { ping, pingTimeoutMs } = this.#owner.config
    return this.#tend('a ping', pingTimeoutMs, async () => {
      if (!(await wanted)) return
      if (ping) await ping(this.hookConnection)
      else await new Task(undefined, (session) => command(session, '-- ping')).submitTo(this.#hookScope)
    })
  }

  #reset(): Promise<void> {
    const { afterConnect, acquireTimeoutMs } = this.#owner.config
    const discards = this.#needsDiscard
    this.#needsDiscard = false
    return this.#tend('resetting a connection', acquireTimeoutMs, async () => {
      await new Task(undefined, (session) => rollBack(session, 'rollback')).submitTo(this.#hookScope)
      if (!discards) return
      await discard(this.hookConnection)
      await afterConnect?.(this.hookConnection)
    })
  }

  close(): void {
    this.state = 'closing'
    void this.session.end()
  }

  /** Closes by force, and takes the connection from whoever holds it. */
  destroy(error: Error): void {
    this.session.destroy(error)
    this.#scope.revoke(error)
  }

  #isQuick(elapsedMs: number): boolean {
    return elapsedMs <= QUICK_MS + 2 * this.session.roundTripMs
  }

  #finished(job: Job): void {
    const now = performance.now()
    if (job instanceof QueryJob) {
      if (this.#isQuick(now - this.since)) job.call.text.ranQuickly()
      // A first run also pays for preparing, so it can prove a statement quick but not slow.
      else if (!job.fresh) job.call.text.ranSlowly()
    }
    this.since = now
    this.#traceRelease(job)
  }

  #lend(claim: Claim): void {
    this.state = 'held'
    this.#use = 'scope'
    this.#needsDiscard = claim.purpose === 'connection' && this.#owner.config.discardOnRelease
    this.#scope = new Scope(this.queue, claim.purpose, () => {
      this.#traceRelease(claim)
      if (this.state !== 'held') return
      // The holder's last calls may still be running.
      this.state = 'alone'
      this.since = performance.now()
      this.progressed(undefined)
    })
    claim.grant(this.#scope)
  }

  #traceRelease(job: Job): void {
    const { context, server } = this.session
    context.tracer?.release?.(job.acquireTrace, { server, heldMs: performance.now() - job.waitingSince })
  }

  #cleanUp(): void {
    if (this.session.status === 'idle' && !this.#needsDiscard) this.#owner.freed(this)
    else {
      this.#reset().then(
        () => this.#owner.freed(this),
        () => {},
      )
    }
  }

  /** Runs the pool's own work, or a user's hook, under a deadline. A failure destroys the connection. */
  async #tend(what: string, limitMs: number, work: () => unknown): Promise<void> {
    const { session } = this
    const scope = new Scope(this.queue, 'connection', () => {})
    this.state = 'tended'
    this.#use = 'scope'
    this.#scope = this.#hookScope = scope
    const expire = () =>
      this.destroy(new PgloomError('HOOK_TIMEOUT', `${what} took longer than ${limitMs} ms`))
    const deadline = setTimeout(expire, limitMs)
    try {
      await scope.run(work)
      scope.seal(hookOver)
      await scope.finishWith(
        new Task(undefined, async () => {
          if (session.status === 'idle') return
          throw new PgloomError('TRANSACTION_LEFT_OPEN', `${what} left a transaction open`)
        }),
      )
      if (session.state === 'closed') throw session.lostError()
    } catch (error) {
      session.destroy(error instanceof Error ? error : new Error(`${what} failed`))
      throw error
    } finally {
      clearTimeout(deadline)
      scope.close(hookOver)
    }
  }
}
