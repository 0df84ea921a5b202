import type { Job } from '../client/transactions/job.js'
import { Fifo } from '../fifo.js'
import type { Tracer } from '../tracing/tracer.js'

interface LineOwner {
  readonly tracer: Tracer<unknown> | undefined
  readonly timeoutMs: number
  timeoutError(): Error
  /** Someone has left unserved, which may let those behind move. */
  shortened(): void
}

/** Callers who have no connection yet, in order. One timer serves them all, since the first expires first. */
export class WaitingLine {
  size = 0
  readonly #owner: LineOwner
  /** May still hold jobs that have left; they are dropped as they reach the front. */
  readonly #jobs = new Fifo<Job>()
  #timer: NodeJS.Timeout | undefined

  constructor(owner: LineOwner) {
    this.#owner = owner
  }

  get first(): Job | undefined {
    while (this.#jobs.size > 0 && this.#jobs.first!.line !== this) this.#jobs.shift()
    return this.#jobs.first
  }

  add(job: Job, place: 'front' | 'back'): void {
    job.line = this
    if (place === 'front') this.#jobs.unshift(job)
    else this.#jobs.push(job)
    // The timer is left running when the line empties, as a busy pool refills it thousands of times a second.
    if (this.size++ === 0) this.#timer?.ref()
    this.#timer ??= setTimeout(() => this.#expire(), this.#owner.timeoutMs)
  }

  remove(job: Job): void {
    job.line = undefined
    if (this.#jobs.first === job) this.#jobs.shift()
    if (--this.size === 0) this.#timer?.unref()
  }

  /** For a job that fails while it waits. */
  abandon(job: Job, error: unknown): void {
    this.remove(job)
    this.#owner.tracer?.acquireEnd?.(job.acquireTrace, { error, server: undefined })
    queueMicrotask(() => this.#owner.shortened())
  }

  failAll(error: () => unknown): void {
    for (let job = this.first; job; job = this.first) job.fail(error())
  }

  dispose(): void {
    clearTimeout(this.#timer)
  }

  #expire(): void {
    const now = performance.now()
    for (let job = this.first; job; job = this.first) {
      const leftMs = job.waitingSince + this.#owner.timeoutMs - now
      if (leftMs > 0) {
        this.#timer = setTimeout(() => this.#expire(), leftMs)
        return
      }
      job.fail(this.#owner.timeoutError())
    }
    this.#timer = undefined
  }
}
