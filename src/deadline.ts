// Time for which the process stood still (a blocked event loop, a serverless freeze) is not held against the server.
import {
  clearInterval,
  clearTimeout,
  now,
  setImmediate,
  setInterval,
  setTimeout,
  type Timer,
} from './timers.js'

const BEAT_MS = 25
/** A longer gap between two beats means that the process stood still. */
const LONGEST_GAP_MS = 100

let frozenMs = 0
let lastBeatAt = 0
let heartbeat: Timer | undefined
let pendingDeadlines = 0

/** A clock, in milliseconds, that stops while the process does. It notices that only while a deadline is pending. */
export function runningTime(): number {
  const time = now()
  if (heartbeat && time - lastBeatAt > LONGEST_GAP_MS) frozenMs += time - lastBeatAt - BEAT_MS
  lastBeatAt = time
  return time - frozenMs
}

function beat(): void {
  runningTime()
  if (pendingDeadlines > 0) return
  clearInterval(heartbeat)
  heartbeat = undefined
}

/** Calls back after so much running time, and only once the sockets have been read. `Infinity` is never. */
export class Deadline {
  readonly #dueAt: number
  readonly #frozenAtStart: number
  readonly #onExpiry: () => void
  #timer: Timer | undefined
  #pending = true
  #keepsProcessAlive = true

  constructor(delayMs: number, onExpiry: () => void) {
    this.#dueAt = runningTime() + delayMs
    this.#frozenAtStart = frozenMs
    this.#onExpiry = onExpiry
    pendingDeadlines++
    heartbeat ??= setInterval(beat, BEAT_MS).unref()
    if (delayMs !== Infinity) this.#wait(delayMs)
  }

  /** Whether the process has stood still since it was set. */
  get sawFreeze(): boolean {
    runningTime()
    return frozenMs > this.#frozenAtStart
  }

  keepProcessAlive(keep: boolean): void {
    this.#keepsProcessAlive = keep
    if (keep) this.#timer?.ref()
    else this.#timer?.unref()
  }

  cancel(): void {
    if (!this.#pending) return
    this.#pending = false
    pendingDeadlines--
    clearTimeout(this.#timer)
  }

  #wait(delayMs: number): void {
    // Timers run before a turn's reads, and an immediate after them.
    this.#timer = setTimeout(() => setImmediate(() => this.#check()), delayMs)
    if (!this.#keepsProcessAlive) this.#timer.unref()
  }

  #check(): void {
    if (!this.#pending) return
    const leftMs = this.#dueAt - runningTime()
    if (leftMs >= 1) this.#wait(leftMs)
    else {
      this.cancel()
      this.#onExpiry()
    }
  }
}
