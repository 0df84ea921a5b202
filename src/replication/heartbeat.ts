import { PgloomError } from '../errors.js'
import { laterLsn } from './lsn.js'
import { serverSilent, type Walsender } from './walsender.js'

export interface HeartbeatSubject {
  /** The position to report as flushed, given how far the server has sent. */
  flushed(received: bigint): bigint
  /** Whether we have stopped reading the socket. */
  paused(): boolean
  serverIsShuttingDown(): Promise<boolean>
}

export interface HeartbeatTiming {
  intervalMs: number
  silenceTimeoutMs: number
}

const LEAST_MS_BETWEEN_PROBES = 1000

/** Keeps a stream's server informed, however slow the consumer, and gives up a link that has gone silent. */
export class Heartbeat {
  readonly #walsender: Walsender
  readonly #subject: HeartbeatSubject
  readonly #timing: HeartbeatTiming
  readonly #timer: NodeJS.Timeout
  #soon: NodeJS.Immediate | undefined
  #received = 0n
  #reported = 0n
  #heard = true
  #replyOwed = false
  // Counted in beats, not by the clock, so that a blocked event loop does not look like a dead link.
  #silentMs = 0
  #pausedMs = 0

  constructor(walsender: Walsender, subject: HeartbeatSubject, timing: HeartbeatTiming) {
    this.#walsender = walsender
    this.#subject = subject
    this.#timing = timing
    this.#timer = setInterval(() => this.#beat(), timing.intervalMs)
  }

  heard(): void {
    this.#heard = true
  }

  /** The server has sent everything that committed before `lsn`. */
  received(lsn: bigint): void {
    if (lsn > this.#received) this.#received = lsn
  }

  /** Reports once this turn of the event loop is over, if there is news by then or a reply is owed. */
  reportSoon(replyOwed = false): void {
    this.#replyOwed ||= replyOwed
    this.#soon ??= setImmediate(() => {
      this.#soon = undefined
      if (this.#replyOwed || this.#subject.flushed(this.#received) > this.#reported) this.report()
    })
  }

  report(replyRequested = false): void {
    const flush = this.#subject.flushed(this.#received)
    const write = laterLsn(flush, this.#received)
    this.#reported = flush
    this.#walsender.sendStatus({ write, flush, apply: flush, replyRequested })
    // A server that is shutting down asks again and again until all it sent is flushed, unless the flush
    // position is 0: it then settles for the written one, and the slot stays where it is.
    if (this.#replyOwed && flush < write) this.#walsender.sendStatus({ write, flush: 0n, apply: 0n })
    this.#replyOwed = false
  }

  stop(): void {
    clearInterval(this.#timer)
  }

  #beat(): void {
    const { intervalMs, silenceTimeoutMs } = this.#timing
    const paused = this.#subject.paused()
    this.#silentMs = this.#heard || paused ? 0 : this.#silentMs + intervalMs
    this.#heard = false
    if (this.#silentMs >= silenceTimeoutMs) this.#walsender.destroy(serverSilent(silenceTimeoutMs))
    else this.report(this.#silentMs > 0)
    if (paused) this.#pausedMs += intervalMs
    if (this.#pausedMs >= LEAST_MS_BETWEEN_PROBES) void this.#probe()
  }

  /** A shutdown waits until we have read the whole backlog, and nothing in the stream tells of it. */
  async #probe(): Promise<void> {
    this.#pausedMs = Number.NEGATIVE_INFINITY
    if (await this.#subject.serverIsShuttingDown()) {
      this.#walsender.destroy(new PgloomError('CONNECTION_LOST', 'the server is shutting down'))
    }
    this.#pausedMs = 0
  }
}
