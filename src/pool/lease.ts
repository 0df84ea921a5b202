import { ConnectionHandle } from '../client/connection.js'
import { Handle } from '../client/handle.js'
import type { Dispatcher, Job } from '../client/transactions/job.js'
import { Claim, type Scope } from '../client/transactions/scope.js'
import { PgloomError } from '../errors.js'
import { copyOfError } from '../failures.js'
import type { Lease, PoolConnection } from './pool-api.js'

const released = () =>
  new PgloomError('CONNECTION_RELEASED', 'this connection has been released; acquire another')

export class AcquiredConnection extends ConnectionHandle implements PoolConnection {
  readonly #scope: Scope

  constructor(scope: Scope) {
    super(() => scope)
    this.#scope = scope
  }

  release(): void {
    if (this.#scope.open) this.#scope.release(released)
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    this.release()
  }
}

/** Sends a first shareable statement to the pool, and claims a connection for anything else. */
class LeaseDispatcher implements Dispatcher {
  readonly context: Dispatcher['context']
  readonly traceParent = undefined
  readonly #pool: Dispatcher
  #shared: Job | undefined
  /** Set while the claim is under way. */
  #waiting: Job[] | undefined
  #claim: Claim | undefined
  #scope: Scope | undefined
  #released = false

  constructor(pool: Dispatcher) {
    this.#pool = pool
    this.context = pool.context
  }

  dispatch(job: Job): void {
    if (this.#released) job.fail(released())
    else if (this.#scope) this.#scope.dispatch(job)
    else if (this.#waiting) this.#waiting.push(job)
    else if (!this.#shared && job.text?.traits.shareable) {
      this.#shared = job
      this.#pool.dispatch(job)
    } else {
      void this.#hold(job)
    }
  }

  release(): void {
    if (this.#released) return
    this.#released = true
    this.#scope?.release(released)
    // Everyone who wanted the connection has been aborted.
    if (this.#waiting?.every(({ phase }) => phase === 'over')) this.#claim?.fail(released())
  }

  async #hold(first: Job): Promise<void> {
    const waiting = [first]
    this.#waiting = waiting
    try {
      // Calls keep their order, although the shared one ran elsewhere.
      const shared = this.#shared
      if (shared && shared.phase !== 'over') await shared.untilOver()
      this.#claim = new Claim('connection', first.traceParent)
      const scope = await this.#claim.submitTo(this.#pool)
      for (const job of waiting) if (job.phase !== 'over') scope.dispatch(job)
      this.#scope = scope
      if (this.#released) scope.release(released)
    } catch (error) {
      for (const job of waiting) job.fail(copyOfError(error))
    }
    this.#waiting = undefined
  }
}

export class LeaseHandle extends Handle implements Lease {
  readonly #dispatcher: LeaseDispatcher

  constructor(pool: Dispatcher) {
    const dispatcher = new LeaseDispatcher(pool)
    super(dispatcher)
    this.#dispatcher = dispatcher
  }

  release(): void {
    this.#dispatcher.release()
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.release()
  }
}
