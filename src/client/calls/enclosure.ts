import { PgloomError } from '../../errors.js'
import { isOurs } from '../../failures.js'
import type { Session } from '../session/session.js'
import type { Interruption } from '../transactions/interruption.js'
import { type Dispatcher, type Job, Task } from '../transactions/job.js'
import { Claim, type Scope } from '../transactions/scope.js'
import { OpenTransaction } from '../transactions/transaction.js'
import { abortTransaction, TransactionBlock } from '../transactions/transaction-block.js'

interface Closing {
  mayWrite: boolean
  /** Frees what the call would leave behind in the caller's transaction. */
  tidy?: ((session: Session) => Promise<void>) | undefined
}

/**
 * The session and the transaction around a stream or a COPY: the caller's transaction if there is one, or
 * else its own. These calls take many round trips, and this keeps them all or nothing when cut short.
 */
export class Enclosure {
  readonly #scope: Scope
  readonly #transaction: OpenTransaction | undefined
  readonly #trace: unknown
  readonly #interruption: Interruption
  #hasStarted = false
  #hasRun = false

  static async open(dispatcher: Dispatcher, purpose: 'stream' | 'copy', trace: unknown, stop: Interruption) {
    const claim = new Claim(purpose, trace)
    const scope = await claim.submitTo(dispatcher, stop)
    if (claim.borrowed) return new Enclosure(scope, undefined, trace, stop)
    scope.onRevoke = (error) => stop.fire(error)
    return new Enclosure(scope, new OpenTransaction(scope, new TransactionBlock({}, true)), trace, stop)
  }

  private constructor(
    scope: Scope,
    transaction: OpenTransaction | undefined,
    trace: unknown,
    stop: Interruption,
  ) {
    this.#scope = scope
    this.#transaction = transaction
    this.#trace = trace
    this.#interruption = stop
  }

  get session(): Session {
    return this.#scope.queue.session
  }

  get ownsTransaction(): boolean {
    return this.#transaction?.outermost === true
  }

  async run<Value>(step: (session: Session, job: Job) => Promise<Value>): Promise<Value> {
    const task = new Task<Value>(this.#trace, (session, job) => {
      this.#hasStarted = true
      return step(session, job)
    })
    const value = await this.#continue(task.submitTo(this.#scope, this.#interruption))
    this.#hasRun = true
    return value
  }

  /**
   * Commits, or rolls back after a failure. In the caller's transaction the outcome is the caller's, but if
   * the call `mayWrite` and is cut short, that transaction is aborted as it would be by a cancel.
   */
  async close(failure: { error: unknown } | undefined, { mayWrite, tidy }: Closing): Promise<void> {
    const { session, ownsTransaction } = this
    const interruption = this.#interruption
    if (!ownsTransaction) {
      const cutShort =
        failure?.error instanceof PgloomError && /^QUERY_(ABORTED|TIMEOUT)$/.test(failure.error.code)
      const last = mayWrite && cutShort && this.#hasStarted ? abortTransaction : tidy
      // Not awaited, since it may be behind the caller's own statements. If it cannot run, the transaction is over.
      if (last) new Task(this.#trace, last).submitTo(this.#scope).catch(() => {})
    }
    const transaction = this.#transaction
    if (!transaction) return
    // An interrupted caller must not be left waiting on a server that has gone silent.
    const giveUp = () =>
      session.destroy(new PgloomError('CANCEL_FAILED', 'the server did not answer after a cancel'))
    let deadline: NodeJS.Timeout | undefined
    const stopWatching = interruption.watch(() => {
      deadline = setTimeout(giveUp, session.context.cancelTimeoutMs)
    })
    try {
      if (failure) await transaction.rollback(failure.error)
      else await this.#continue(transaction.commit(ownsTransaction ? interruption : undefined))
    } finally {
      stopWatching()
      clearTimeout(deadline)
    }
  }

  /** A step that was never sent is still part of a call that was. */
  async #continue<Value>(step: Promise<Value>): Promise<Value> {
    try {
      return await step
    } catch (error) {
      if (this.#hasRun && isOurs(error)) error.safeToRetry = false
      throw error
    }
  }
}
