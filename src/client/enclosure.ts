import { PgloomError } from '../errors.js'
import { isOurs } from './failures.js'
import type { Interruption } from './interruption.js'
import { type Dispatcher, type Job, Task } from './job.js'
import { Claim, type Scope } from './scope.js'
import type { Session } from './session.js'
import { OpenTransaction } from './transaction.js'
import { TransactionBlock } from './transaction-block.js'

/**
 * The session and the transaction around a stream or a COPY: the caller's transaction if there is one, or
 * else its own. These calls take many round trips, and this keeps them all or nothing when cut short.
 */
export class Enclosure {
  readonly #scope: Scope
  readonly #transaction: OpenTransaction | undefined
  readonly #trace: unknown
  readonly #interruption: Interruption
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
    const value = await this.#continue(
      new Task<Value>(this.#trace, step).submitTo(this.#scope, this.#interruption),
    )
    this.#hasRun = true
    return value
  }

  /** Commits, or rolls back after a failure. `tidy` runs first, but only in the caller's transaction. */
  async close(
    failure: { error: unknown } | undefined,
    tidy?: (session: Session) => Promise<void>,
  ): Promise<void> {
    const { session } = this
    // An interrupted caller must not be left waiting on a server that has gone silent.
    const giveUp = () =>
      session.destroy(new PgloomError('CANCEL_FAILED', 'the server did not answer after a cancel'))
    let deadline: NodeJS.Timeout | undefined
    const stopWatching = this.#interruption.watch(() => {
      deadline = setTimeout(giveUp, session.context.cancelTimeoutMs)
    })
    try {
      // If this cannot run, what it would tidy has gone with the transaction.
      if (tidy && !this.ownsTransaction)
        await new Task(this.#trace, tidy).submitTo(this.#scope).catch(() => {})
      if (failure) await this.#transaction?.rollback(failure.error)
      else await this.#continue(this.#transaction?.commit(this.#interruption))
    } finally {
      stopWatching()
      clearTimeout(deadline)
    }
  }

  /** A step that was never sent is still part of a call that was. */
  async #continue<Value>(step: Promise<Value> | Value): Promise<Value> {
    try {
      return await step
    } catch (error) {
      if (this.#hasRun && isOurs(error)) error.safeToRetry = false
      throw error
    }
  }
}
