import { setTimeout as delay, setImmediate as nextTurn } from 'node:timers/promises'
import type { ChangeEvent } from './change-events.js'
import type { EventSource } from './event-source.js'
import { explainError, mayPass } from './explain-error.js'
import type { Follower } from './follower.js'

type Step = IteratorResult<ChangeEvent, undefined>

export const DONE: Step = Object.freeze({ done: true, value: undefined })

/** A consumer that never waits for I/O would otherwise keep the heartbeat from running. */
const LONGEST_TURN_MS = 20
const FIRST_RETRY_MS = 50
const LONGEST_RETRY_MS = 5000
/** A connection that lasted this long starts the count of attempts again. */
const HEALTHY_MS = 2000

/** Hands out events, and replaces their source when it is lost, until it is stopped or fails for good. */
export class Feed {
  readonly #follower: Follower
  readonly #onFailure: (error: unknown) => void
  readonly #life = new AbortController()
  readonly #readers: { resolve(step: Step): void; reject(error: unknown): void }[] = []
  #source: EventSource | undefined
  /** The opening or closing of a source that is under way. It never rejects. */
  #changing: Promise<unknown>
  #turnEndsAt = 0
  #attempt = 0
  #opened = { at: 0, from: 0n }

  /** It starts after the last acknowledgement, and not before `after`. `onFailure` is to call `stop`. */
  constructor(follower: Follower, after: Promise<void>, onFailure: (error: unknown) => void) {
    this.#follower = follower
    this.#changing = after.then(() => follower.progress.rewind())
    this.#onFailure = onFailure
  }

  /** Opens a source. `next` does so too when there is none. */
  open(): Promise<void> {
    const opening = this.#changing.then(async () => {
      this.#source = await this.#follower.open(this.#life.signal)
      this.#opened = { at: performance.now(), from: this.#follower.progress.resumeAt }
    })
    this.#changing = opening.catch(() => {})
    return opening
  }

  next(): Promise<Step> {
    if (this.#readers.length === 0 && performance.now() < this.#turnEndsAt) {
      const value = this.#source?.poll()
      if (value) return Promise.resolve({ done: false, value })
    }
    return new Promise((resolve, reject) => {
      if (this.#readers.push({ resolve, reject }) === 1) void this.#serveReaders()
    })
  }

  acknowledged(): void {
    this.#source?.acknowledged()
  }

  /** Frees the slot. Waiting readers then get the end, or `failure`. */
  async stop(failure?: { error: unknown }): Promise<void> {
    this.#life.abort()
    await this.#closeSource()
    await this.#follower.settle()
    for (const reader of this.#readers.splice(0)) {
      if (failure) reader.reject(failure.error)
      else reader.resolve(DONE)
    }
  }

  async #serveReaders(): Promise<void> {
    const { signal } = this.#life
    try {
      while (!signal.aborted && this.#readers.length > 0) {
        if (performance.now() >= this.#turnEndsAt) {
          await nextTurn()
          this.#turnEndsAt = performance.now() + LONGEST_TURN_MS
          if (signal.aborted) return
        }
        const value = this.#source?.poll()
        if (value) this.#readers.shift()!.resolve({ done: false, value })
        else await this.#advance()
      }
    } catch (error) {
      if (!signal.aborted) this.#onFailure(explainError(error, this.#follower.plan))
    }
  }

  async #advance(): Promise<void> {
    const { signal } = this.#life
    const source = this.#source
    try {
      if (!source) await this.open()
      else if ((await source.wait()) === 'over') await this.#closeSource()
    } catch (error) {
      if (signal.aborted || !mayPass(error)) throw error
      const { at, from } = this.#opened
      const worked = performance.now() - at > HEALTHY_MS || this.#follower.progress.resumeAt > from
      this.#attempt = source && worked ? 1 : this.#attempt + 1
      await this.#closeSource()
      signal.throwIfAborted()
      await this.#follower.plan.options.onRetry?.({ error: error as Error, attempt: this.#attempt })
      const waitMs = Math.min(LONGEST_RETRY_MS, FIRST_RETRY_MS * 2 ** (this.#attempt - 1))
      await delay(waitMs * (0.5 + Math.random() / 2), undefined, { signal })
    }
  }

  #closeSource(): Promise<unknown> {
    this.#changing = this.#changing.then(() => {
      const source = this.#source
      this.#source = undefined
      return source?.close()
    })
    return this.#changing
  }
}
