import { AsyncLocalStorage } from 'node:async_hooks'
import { PgloomError } from '../../errors.js'
import { copyOfError } from '../../failures.js'
import { Fifo } from '../../fifo.js'
import { Job } from './job.js'
import type { JobQueue } from './job-queue.js'
import type { TransactionBlock } from './transaction-block.js'

/** Who wants a session to themselves. */
export type Purpose = 'connection' | 'callback transaction' | 'manual transaction' | 'stream' | 'copy'

/** Asks for a scope: on a pool a whole connection, and inside another scope the next turn. */
export class Claim extends Job<Scope> {
  readonly purpose: Purpose
  /** True when a stream got its transaction's own scope, which it must leave open. */
  borrowed = false

  constructor(purpose: Purpose, traceParent: unknown) {
    super(traceParent)
    this.purpose = purpose
  }

  start(): void {
    throw new Error('a claim is granted, never queued on a session')
  }

  grant(scope: Scope): void {
    this.leave()
    this.resolve(scope)
  }
}

interface Entered {
  readonly scope: Scope
  readonly outer: Entered | undefined
}

// Before Node 24 this slows every promise, so it is on only while a nested callback runs.
const entered = new AsyncLocalStorage<Entered>()
let enteredCount = 0

const STALL_CHECK_MS = 250
/** How long an inner scope may sit still, with others waiting, before that is taken for a deadlock. */
const STALL_LIMIT_MS = { stream: 2000, transaction: 30_000 }

/**
 * The right to use a session: a connection's, a transaction's, a savepoint's, a stream's. Scopes nest, and
 * while an inner one is open the outer one's calls wait, so that no rollback undoes a neighbour's work.
 * The exception is a call that is really the inner scope's own, made on the outer handle.
 */
export class Scope {
  readonly queue: JobQueue
  readonly purpose: Purpose
  readonly depth: number
  block: TransactionBlock | undefined
  /** Called if the scope is taken away from its holder. */
  onRevoke: ((error: unknown) => void) | undefined
  #state: 'open' | 'sealed' | 'closed' = 'open'
  #refusal: (() => unknown) | undefined
  readonly #onClose: () => void
  #inner: Scope | undefined
  #waiting: Fifo<{ job: Job; block: TransactionBlock | undefined }> | undefined
  #watchdog: NodeJS.Timeout | undefined

  constructor(queue: JobQueue, purpose: Purpose, onClose: () => void, outer?: Scope) {
    this.queue = queue
    this.purpose = purpose
    this.#onClose = onClose
    this.block = outer?.block
    this.depth = outer ? outer.depth + 1 : 0
  }

  get open(): boolean {
    return this.#state === 'open'
  }

  dispatch(job: Job): void {
    const inner = this.#inner
    if (this.#state !== 'open') job.fail(this.#refusal!())
    else if (inner instanceof Scope && inner.#admits(job)) inner.dispatch(job)
    else this.#enqueue(job, this.block)
  }

  /** Refuses calls from now on. Those already made go ahead. */
  seal(refusal: () => unknown): void {
    if (this.#state !== 'open') return
    this.#state = 'sealed'
    this.#refusal = refusal
  }

  /** Runs the job that ends a sealed scope, after every call made before it. */
  finishWith<Value>(job: Job<Value>): Promise<Value> {
    if (this.#state === 'closed') job.fail(this.#refusal!())
    else if (this.#inner?.purpose === 'manual transaction' && this.#inner.open) job.fail(leftOpen())
    else this.#enqueue(job, undefined)
    return job.promise
  }

  /** Fails the calls that wait here, and revokes the inner scope. */
  clear(refusal: () => unknown): void {
    for (const { job } of this.#waiting?.drain() ?? []) job.fail(refusal())
    this.#inner?.revoke(refusal())
  }

  revoke(error: unknown): void {
    if (this.#state === 'closed') return
    const refusal = () => copyOfError(error)
    this.seal(refusal)
    this.clear(refusal)
    this.onRevoke?.(error)
    this.close(refusal)
  }

  /** Hands the session back. Jobs already on its queue still run first. */
  close(refusal: () => unknown): void {
    if (this.#state === 'closed') return
    this.seal(refusal)
    this.clear(refusal)
    this.#state = 'closed'
    this.#onClose()
  }

  /** Closes once the calls already made have had their turn. */
  release(refusal: () => unknown): void {
    this.seal(refusal)
    if (!this.#inner) this.close(refusal)
    else {
      const close = () => this.close(refusal)
      this.finishWith(new Claim('connection', undefined)).then(close, close)
    }
  }

  /** Runs the holder's callback. Rejects early if the scope is revoked, since the callback may never end. */
  run<Value>(callback: () => Value | PromiseLike<Value>): Promise<Value> {
    return new Promise((resolve, reject) => {
      const onRevoke = this.onRevoke
      this.onRevoke = (error) => {
        onRevoke?.(error)
        reject(error)
      }
      // With no outer handle there is nothing to tell apart.
      const outcome = this.depth === 0 ? Promise.resolve(callback()) : this.#enter(callback)
      outcome.then(resolve, reject)
    })
  }

  async #enter<Value>(callback: () => Value | PromiseLike<Value>): Promise<Value> {
    enteredCount++
    try {
      return await entered.run({ scope: this, outer: entered.getStore() }, async () => callback())
    } finally {
      if (--enteredCount === 0) entered.disable()
    }
  }

  #admits(job: Job): boolean {
    if (this.#state !== 'open') return false
    if (this.purpose === 'manual transaction') return !(job instanceof Claim && isTransaction(job.purpose))
    for (let each = entered.getStore(); each; each = each.outer) if (each.scope === this) return true
    return false
  }

  #enqueue(job: Job, block: TransactionBlock | undefined): void {
    if (this.#inner) {
      this.#waiting ??= new Fifo()
      this.#waiting.push({ job, block })
      this.#watchdog ??= this.#watchForStall()
    } else if (!(job instanceof Claim)) {
      job.block = block
      this.queue.dispatch(job)
    } else if (job.purpose === 'stream' && block && this.open) {
      // In a transaction a portal outlives each round trip, so other statements can run between fetches.
      job.borrowed = true
      job.grant(this)
    } else {
      this.#inner = new Scope(this.queue, job.purpose, () => this.#innerClosed(), this)
      job.grant(this.#inner)
    }
  }

  #innerClosed(): void {
    this.#inner = undefined
    while (!this.#inner && this.#waiting?.size) {
      const { job, block } = this.#waiting.shift()!
      if (job.phase !== 'over') this.#enqueue(job, block)
    }
    if (this.#waiting?.size) return
    clearInterval(this.#watchdog)
    this.#watchdog = undefined
  }

  /** The inner scope's holder may be awaiting one of the calls that wait for it. */
  #watchForStall(): NodeJS.Timeout {
    const { session } = this.queue
    const progress = () => session.flushes + session.callerSteps
    let seen = progress()
    let stillMs = 0
    return setInterval(() => {
      stillMs = session.awaitsCaller && progress() === seen ? stillMs + STALL_CHECK_MS : 0
      seen = progress()
      const holder = isTransaction(this.#inner!.purpose) ? 'transaction' : 'stream'
      if (stillMs < STALL_LIMIT_MS[holder] && session.state === 'open') return
      clearInterval(this.#watchdog)
      this.#watchdog = undefined
      for (const { job } of this.#waiting!.drain()) {
        job.fail(session.state === 'open' ? busy(this.#inner!.purpose, stillMs) : session.lostError())
      }
    }, STALL_CHECK_MS)
  }
}

function isTransaction(purpose: Purpose): boolean {
  return purpose === 'callback transaction' || purpose === 'manual transaction'
}

function busy(purpose: Purpose, stillMs: number): PgloomError {
  const holder = isTransaction(purpose) ? 'transaction' : purpose === 'copy' ? 'COPY' : purpose
  return new PgloomError(
    'CONNECTION_BUSY',
    `the connection is held by a ${holder} that has not moved for ${stillMs} ms and may be waiting for this call; finish it first, or use another connection`,
  )
}

function leftOpen(): PgloomError {
  return new PgloomError(
    'CONNECTION_BUSY',
    'a nested transaction from begin() is still open; commit it or roll it back first',
  )
}
