import type { StatementText } from '../../client/statements/statement-text.js'

/** How many quick runs make up for one slow run, which may have been the server's fault, and for a second. */
const RUNS_TO_CLEAR = 4
const RUNS_TO_REDEEM = 32
const FIRST_PAUSE_MS = 100
const LONGEST_PAUSE_MS = 60_000
/** A text that is turned back again this soon after a pause gets a longer one. */
const PROBATION_MS = 1000

/** A text that runs more often than this in a second keeps a statement in use on every connection. */
const BUSY_RUNS = 500

let texts = 0

/** How a text has behaved, on whichever connection. */
export class TrackRecord {
  /** Spreads texts evenly over the connections. */
  readonly number = texts++
  #secondFrom = -Infinity
  #runsThisSecond = 0
  #runsLastSecond = 0
  #quickRunsOwed = 1
  #hasRunBefore = false
  #wroteOnTrial: boolean | undefined
  #pausedUntil = -Infinity
  #pauseMs = 0

  static readonly #records = new WeakMap<StatementText, TrackRecord>()

  static of(text: StatementText): TrackRecord {
    let record = TrackRecord.#records.get(text)
    if (!record) {
      record = new TrackRecord()
      TrackRecord.#records.set(text, record)
    }
    return record
  }

  /** For a read. Undefined until it has had its trial. */
  get wroteOnTrial(): boolean | undefined {
    return this.#wroteOnTrial
  }

  noteTrial(wrote: boolean): void {
    this.#wroteOnTrial ||= wrote
  }

  /** Whether it has run, and lately always quickly. */
  isClean(time: number): boolean {
    return this.#quickRunsOwed === 0 && time >= this.#pausedUntil
  }

  get hasRunBefore(): boolean {
    return this.#hasRunBefore
  }

  get isBusy(): boolean {
    return Math.max(this.#runsThisSecond, this.#runsLastSecond) > BUSY_RUNS
  }

  noteRun(wasQuick: boolean, time: number): void {
    if (time - this.#secondFrom > 1000) {
      this.#secondFrom = time
      this.#runsLastSecond = this.#runsThisSecond
      this.#runsThisSecond = 0
    }
    this.#runsThisSecond++
    // A first run also fills the server's caches, so it can prove a text quick but not slow.
    if (!wasQuick && this.#hasRunBefore)
      this.#quickRunsOwed = this.#quickRunsOwed > 0 ? RUNS_TO_REDEEM : RUNS_TO_CLEAR
    else if (wasQuick && this.#quickRunsOwed > 0) this.#quickRunsOwed--
    this.#hasRunBefore = true
  }

  /** The server has turned it back. Each such time is a line in the server's log, so it stops sharing for a while. */
  noteTurnedBack(time: number): void {
    if (time < this.#pausedUntil) return
    const isRepeat = time - this.#pausedUntil < Math.max(PROBATION_MS, this.#pauseMs)
    this.#pauseMs = isRepeat ? Math.min(LONGEST_PAUSE_MS, this.#pauseMs * 4) : FIRST_PAUSE_MS
    this.#pausedUntil = time + this.#pauseMs
  }
}
