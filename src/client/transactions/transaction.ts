import { setTimeout as sleep } from 'node:timers/promises'
import { DatabaseError, PgloomError } from '../../errors.js'
import { count, invalidOption } from '../../option-checks.js'
import type { BeginOptions, TransactionOptions } from '../queryable.js'
import { command } from '../session/exchange.js'
import type { Session } from '../session/session.js'
import type { Interruption } from './interruption.js'
import { type Dispatcher, type Job, Task } from './job.js'
import { Claim, type Purpose, type Scope } from './scope.js'
import { assertNotAborted, rollBack, TransactionBlock } from './transaction-block.js'

/** How one level of a transaction ends on the server. */
interface Level {
  commit(session: Session): Promise<void>
  rollback(session: Session): Promise<void>
}

/** For a stream or a COPY inside the caller's transaction, whose outcome is that transaction's. */
const NO_LEVEL: Level = { async commit() {}, async rollback() {} }

const finished = () =>
  new PgloomError(
    'TRANSACTION_FINISHED',
    'this transaction has finished; await every call on it before it ends',
  )

/** A transaction or savepoint under way, and the dispatcher for the calls in it. */
export class OpenTransaction implements Dispatcher {
  readonly context: Dispatcher['context']
  readonly scope: Scope
  traceParent: unknown
  #level: Level
  #endTrace: ((error: unknown, committed: boolean) => void) | undefined

  /** The transaction that a caller asks for. Inside another it is a savepoint. */
  static async begin(dispatcher: Dispatcher, purpose: Purpose, options: BeginOptions, nested: boolean) {
    const { tracer, settings } = dispatcher.context
    const block = new TransactionBlock(options)
    const trace = tracer?.transactionStart?.({
      savepoint: nested,
      isolation: options.isolation,
      server: settings.server,
      parent: dispatcher.traceParent,
    })
    let scope: Scope
    try {
      scope = await new Claim(purpose, trace).submitTo(dispatcher)
    } catch (error) {
      tracer?.transactionEnd?.(trace, { error, committed: false, server: undefined })
      throw error
    }
    const transaction = new OpenTransaction(scope, block)
    transaction.traceParent = trace
    if (tracer) {
      transaction.#endTrace = (error, committed) => {
        transaction.#endTrace = undefined
        tracer.transactionEnd?.(trace, { error, committed, server: scope.queue.session.server })
      }
      scope.onRevoke = (error) => transaction.#endTrace?.(error, false)
    }
    try {
      if (!scope.open) throw finished()
      if (scope.block !== block) await transaction.#savepoint(options)
      return transaction
    } catch (error) {
      await transaction.rollback(error)
      transaction.#endTrace?.(error, false)
      throw error
    }
  }

  /** `block` is used unless the scope is in a transaction already. */
  constructor(scope: Scope, block: TransactionBlock) {
    this.context = scope.queue.session.context
    this.scope = scope
    this.#level = scope.block ? NO_LEVEL : block
    scope.block ??= block
  }

  /** Whether it sent BEGIN itself. */
  get outermost(): boolean {
    return this.#level === this.scope.block && this.scope.block.state !== 'joined'
  }

  dispatch(job: Job): void {
    this.scope.dispatch(job)
  }

  async commit(interruption?: Interruption): Promise<void> {
    const { scope } = this
    if (!scope.open) throw finished()
    scope.seal(finished)
    try {
      const task = new Task(undefined, (session) => this.#level.commit(session))
      await task.submitTo({ dispatch: (job) => scope.finishWith(job) }, interruption)
    } catch (error) {
      await this.#undo(error)
      throw error
    }
    scope.close(finished)
    this.#endTrace?.(undefined, true)
  }

  /** Never rejects, so that the caller keeps the error that led here. */
  async rollback(cause: unknown): Promise<void> {
    if (this.scope.open) await this.#undo(cause)
  }

  async #undo(cause: unknown): Promise<void> {
    const { scope } = this
    scope.seal(finished)
    scope.clear(finished)
    await scope.finishWith(new Task(undefined, (session) => this.#level.rollback(session))).catch(() => {})
    scope.close(finished)
    this.#endTrace?.(cause, false)
  }

  async #savepoint(options: BeginOptions): Promise<void> {
    const outer = this.scope.block!.options
    for (const name of ['isolation', 'deferrable'] as const) {
      if (options[name] === undefined || options[name] === outer[name]) continue
      throw invalidOption(name, "the outer transaction's, since a nested one is a savepoint", options[name])
    }
    const name = `pgloom_${this.scope.depth}`
    const sql = `savepoint ${name}${options.readOnly ? '; set transaction read only' : ''}`
    await new Task(undefined, (session) => command(session, sql)).submitTo(this)
    this.#level = {
      async commit(session) {
        assertNotAborted(session)
        await command(session, `release savepoint ${name}`)
      },
      rollback: (session) => rollBack(session, `rollback to savepoint ${name}; release savepoint ${name}`),
    }
  }
}

const RETRY_BASE_MS = 10
const RETRY_MOST_MS = 1000

export async function runTransaction<Result>(
  dispatcher: Dispatcher,
  body: (transaction: OpenTransaction) => Result | PromiseLike<Result>,
  options: TransactionOptions,
  nested: boolean,
): Promise<Result> {
  const retries = count('retries', options.retries ?? 0, 0)
  for (let attempt = 0; ; attempt++) {
    const transaction = await OpenTransaction.begin(dispatcher, 'callback transaction', options, nested)
    try {
      const result = await transaction.scope.run(() => body(transaction))
      await transaction.commit()
      return result
    } catch (error) {
      await transaction.rollback(error)
      // A savepoint keeps the snapshot and the locks that caused the conflict; only the whole can succeed.
      if (attempt >= retries || !transaction.outermost || !isConflict(error)) throw error
    }
    await sleep(Math.min(RETRY_MOST_MS, RETRY_BASE_MS * 2 ** attempt) * Math.random())
  }
}

/** A serialization failure or a deadlock, also as the cause of a library's own error. */
function isConflict(error: unknown, depth = 0): boolean {
  if (error instanceof DatabaseError) return error.code === '40001' || error.code === '40P01'
  return error instanceof Error && depth < 8 && isConflict(error.cause, depth + 1)
}
