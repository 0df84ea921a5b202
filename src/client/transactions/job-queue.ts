import { Fifo } from '../../fifo.js'
import type { Session } from '../session/session.js'
import { cancelUntilOver } from './cancel.js'
import type { Job } from './job.js'

/** The pool's view of one of its connections. */
export interface QueueOwner {
  /** A job has finished or, with none given, the queue has become free in another way. */
  progressed(job: Job | undefined): void
  /** Whether the jobs here could as well run on another connection. */
  readonly movesJobs: boolean
  /** Returns a job that was never sent on this lost connection. */
  takeBack(job: Job): void
}

/** Starts one session's jobs in order: together where all of them may overlap, and otherwise one at a time. */
export class JobQueue {
  readonly session: Session
  owner: QueueOwner | undefined
  running = 0
  readonly #pending = new Fifo<Job>()
  #mode: 'overlapping' | 'alone' = 'alone'
  /** Nothing starts while a cancel request is on its way, since it would hit whatever is running. */
  #cancelling = false
  #advancing = false

  constructor(session: Session) {
    this.session = session
  }

  get idle(): boolean {
    return this.running === 0 && this.#pending.size === 0 && !this.#cancelling
  }

  /** Whether a job that may overlap would go out at once. */
  get flowing(): boolean {
    return this.#mode === 'overlapping' && this.#pending.size === 0
  }

  dispatch(job: Job): void {
    if (this.#pending.size > 0 || !this.#tryStart(job)) this.#pending.push(job)
  }

  /** Starts a running job again, before any that has not started. */
  restart(job: Job): void {
    this.#withdraw(job)
    this.#pending.unshift(job)
    this.#advance()
  }

  finished(job: Job): void {
    this.running--
    job.queue = undefined
    if (this.#pending.size > 0) this.#advance()
    this.owner?.progressed(job)
  }

  handBack(job: Job): boolean {
    if (!this.owner?.movesJobs) return false
    this.#withdraw(job)
    this.owner.takeBack(job)
    this.#advance()
    return true
  }

  cancel(job: Job): void {
    this.#cancelling = true
    void cancelUntilOver(this.session, job).then(() => {
      this.#cancelling = false
      this.#advance()
      this.owner?.progressed(undefined)
    })
  }

  #withdraw(job: Job): void {
    this.running--
    job.queue = undefined
    job.phase = 'waiting'
  }

  #advance(): void {
    // Jobs that fail as they start come back here; a loop keeps the stack flat.
    if (this.#advancing) return
    this.#advancing = true
    for (let job = this.#pending.shift(); job; job = this.#pending.shift()) {
      if (job.phase === 'over' || this.#tryStart(job)) continue
      this.#pending.unshift(job)
      break
    }
    this.#advancing = false
  }

  #tryStart(job: Job): boolean {
    const { session } = this
    if (this.#cancelling || (this.running > 0 && this.#mode === 'alone')) return false
    const overlaps = job.mayOverlap(session)
    if (this.running > 0 && !overlaps) return false
    this.#mode = overlaps ? 'overlapping' : 'alone'
    this.running++
    job.phase = 'running'
    job.queue = this
    job.flushesAtStart = session.flushes
    job.server = session.server
    try {
      job.stopIfInterrupted()
      if (session.state === 'closed') job.fail(session.lostError())
      else if (job.block) job.block.start(job, session)
      else job.start(session)
    } catch (error) {
      job.fail(error)
    }
    return true
  }
}
