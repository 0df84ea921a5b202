import { DatabaseError, PgloomError } from '../../errors.js'
import { isOurs, rejectWithCallersStack } from '../../failures.js'
import type { ServerInfo } from '../../tracing/tracer.js'
import type { ClientContext } from '../client-options.js'
import type { Session } from '../session/session.js'
import type { StatementText } from '../statements/statement-text.js'
import type { Interruption } from './interruption.js'
import type { JobQueue } from './job-queue.js'
import type { TransactionBlock } from './transaction-block.js'

/** Finds a job its session: a pool's scheduler, a lease, or one session's scope. */
export interface Dispatcher {
  readonly context: ClientContext
  /** The tracer's state for the transaction that calls through here are in. */
  readonly traceParent: unknown
  /** Never throws: the job fails instead. */
  dispatch(job: Job): void
}

/** Work for one session, from the moment that it is asked for until its promise is settled. */
export abstract class Job<Value = unknown> {
  readonly promise: Promise<Value>
  phase: 'waiting' | 'running' | 'over' = 'waiting'
  /** The SQL, when the job is one call's. The pool decides by it what may share a connection. */
  text: StatementText | undefined
  interruption: Interruption | undefined
  traceParent: unknown
  /** The transaction that it must run in, if any. */
  block: TransactionBlock | undefined
  /** The queue that is running it, and the session's `flushes` when that began. */
  queue: JobQueue | undefined
  flushesAtStart = 0
  server: ServerInfo | undefined
  /** The pool's line while the job waits there, since when, and the tracer's state for that wait. */
  line: { abandon(job: Job, error: unknown): void } | undefined
  waitingSince = 0
  acquireTrace: unknown
  #onLeave: (() => void)[] | undefined
  #resolve!: (value: never) => void
  #stopWatching: (() => void) | undefined

  constructor(traceParent: unknown) {
    this.traceParent = traceParent
    this.promise = new Promise((resolve) => {
      this.#resolve = resolve
    })
  }

  /** Called when it is the job's turn. It must end in `leave` or `fail`, unless it throws. */
  abstract start(session: Session): void

  /** Whether it could go out now as one exchange, with no describing first and no cancel later. */
  isReadyToSend(_session: Session): boolean {
    return false
  }

  /** Whether it may be in flight beside other such jobs. */
  mayOverlap(_session: Session): boolean {
    return false
  }

  /** Whether it can send its transaction's BEGIN along with its statement. */
  carriesBegin(_session: Session): boolean {
    return false
  }

  /** Hands the job to `dispatcher`, unless it has been interrupted already. */
  submitTo(dispatcher: Pick<Dispatcher, 'dispatch'>, interruption?: Interruption): Promise<Value> {
    if (interruption) {
      this.interruption = interruption
      this.#stopWatching = interruption.watch(() => {
        if (this.phase === 'waiting') this.fail(interruption.error())
        else if (this.phase === 'running') this.queue!.cancel(this)
      })
    }
    if (this.phase === 'waiting') dispatcher.dispatch(this)
    return this.promise
  }

  /** For all but the caller: a second reaction on `promise` would hide the caller from the error's stack. */
  untilOver(): Promise<void> {
    return new Promise((resolve) => {
      this.#onLeave = [...(this.#onLeave ?? []), resolve]
    })
  }

  /** Between two round trips, where a cancel request finds nothing to cancel. */
  stopIfInterrupted(): void {
    if (this.interruption?.fired) throw this.interruption.error()
  }

  fail(cause: unknown): void {
    if (this.phase === 'over') return
    const { queue, interruption } = this
    const sent = queue !== undefined && queue.session.flushes !== this.flushesAtStart
    const error = interruption?.fired && followsFromCancel(cause) ? interruption.error() : cause
    if (!sent && queue?.session.state === 'closed' && !interruption?.fired && queue.handBack(this)) return
    if (isOurs(error)) error.safeToRetry ??= !sent
    this.line?.abandon(this, error)
    this.leave()
    this.reject(error)
  }

  /** Gives up the session. The promise is settled separately. */
  protected leave(): void {
    this.phase = 'over'
    this.#stopWatching?.()
    this.queue?.finished(this)
    if (this.#onLeave) for (const notify of this.#onLeave) notify()
  }

  protected resolve(value: Value): void {
    this.#resolve(value as never)
  }

  protected reject(error: unknown): void {
    this.#resolve((isOurs(error) ? rejectWithCallersStack(error) : Promise.reject(error)) as never)
  }
}

function followsFromCancel(error: unknown): boolean {
  if (error instanceof DatabaseError) return error.code === '57014'
  return error instanceof PgloomError && ['CONNECTION_LOST', 'CANCEL_FAILED'].includes(error.code)
}

/** A job written as an async function. It has the session to itself until that finishes. */
export class Task<Value> extends Job<Value> {
  readonly #run: (session: Session, task: Task<Value>) => Promise<Value>

  constructor(traceParent: unknown, run: (session: Session, task: Task<Value>) => Promise<Value>) {
    super(traceParent)
    this.#run = run
  }

  start(session: Session): void {
    this.#run(session, this).then(
      (value) => {
        this.leave()
        this.resolve(value)
      },
      (error) => this.fail(error),
    )
  }
}
