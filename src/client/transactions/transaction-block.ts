import { PgloomError } from '../../errors.js'
import { copyOfError } from '../../failures.js'
import { choice } from '../../option-checks.js'
import type { BeginOptions, CancelOptions } from '../queryable.js'
import { command } from '../session/exchange.js'
import type { Session } from '../session/session.js'
import type { Job } from './job.js'

const ISOLATION_LEVELS: NonNullable<BeginOptions['isolation']>[] = [
  'read committed',
  'read uncommitted',
  'repeatable read',
  'serializable',
]

/**
 * The server's side of one transaction, from BEGIN to COMMIT. BEGIN waits for the first statement and,
 * where it can, travels with it. Every job of the transaction starts through here, and none starts
 * unless the session is in it.
 */
export class TransactionBlock {
  readonly options: BeginOptions
  readonly beginSql: string
  /** `joined`: the caller had opened a transaction with plain SQL, and ends it too. */
  state: 'unsent' | 'open' | 'joined' | 'refused' = 'unsent'
  readonly #mayJoin: boolean
  #refusal: unknown

  constructor(options: BeginOptions, mayJoin = false) {
    const { isolation, readOnly, deferrable, signal, timeoutMs } = options as BeginOptions & CancelOptions
    if (signal !== undefined || timeoutMs !== undefined) {
      throw new PgloomError(
        'INVALID_OPTION',
        'a transaction takes no signal or timeoutMs; give them to its statements',
      )
    }
    let sql = 'begin'
    if (isolation !== undefined) sql += ` isolation level ${choice('isolation', isolation, ISOLATION_LEVELS)}`
    if (readOnly !== undefined) sql += readOnly ? ' read only' : ' read write'
    if (deferrable !== undefined) sql += deferrable ? ' deferrable' : ' not deferrable'
    this.options = options
    this.beginSql = sql
    this.#mayJoin = mayJoin
  }

  start(job: Job, session: Session): void {
    if (this.state === 'unsent' && session.status !== 'idle') {
      if (this.#mayJoin) this.state = 'joined'
      else
        this.began(
          new PgloomError('TRANSACTION_ALREADY_OPEN', 'a plain BEGIN is still open on this connection'),
        )
    }
    if (this.state !== 'unsent') {
      this.#assertInside(session)
      job.start(session)
    } else if (job.carriesBegin(session)) {
      job.start(session)
    } else {
      command(session, this.beginSql)
        .then(() => {
          this.began(undefined)
          job.stopIfInterrupted()
          job.start(session)
        })
        .catch((error) => {
          if (this.state === 'unsent') this.began(error)
          job.fail(error)
        })
    }
  }

  /** Records how BEGIN went. */
  began(error: unknown): void {
    this.state = error === undefined ? 'open' : 'refused'
    this.#refusal = error
  }

  async commit(session: Session): Promise<void> {
    if (this.state === 'unsent' || this.state === 'joined') return
    this.#assertInside(session)
    assertNotAborted(session)
    await command(session, 'commit')
  }

  async rollback(session: Session): Promise<void> {
    const notOurs = this.#refusal instanceof PgloomError && this.#refusal.code === 'TRANSACTION_ALREADY_OPEN'
    if (this.state === 'unsent' || this.state === 'joined' || notOurs) return
    await rollBack(session, 'rollback')
  }

  #assertInside(session: Session): void {
    if (this.state === 'refused') throw copyOfError(this.#refusal)
    if (session.status !== 'idle') return
    throw new PgloomError(
      'TRANSACTION_ENDED',
      'a COMMIT or ROLLBACK statement has ended this transaction; to end it, return or throw from its callback',
      // What came before may well have been committed.
      { safeToRetry: false },
    )
  }
}

/** The server would answer COMMIT with ROLLBACK, and call that success. */
export function assertNotAborted(session: Session): void {
  if (session.status !== 'failed') return
  const cause = session.abortedBy
  throw new PgloomError(
    'TRANSACTION_ROLLED_BACK',
    `the transaction was rolled back, because a statement in it failed: ${cause?.message}. To go on after an error, run that statement in a nested transaction`,
    { cause },
  )
}

/** A session that cannot roll back is in an unknown state, so it is destroyed. Never rejects. */
export async function rollBack(session: Session, sql: string): Promise<void> {
  if (session.status === 'idle') return
  session.schema.commandCompleted('ROLLBACK')
  await command(session, sql).catch((error) => session.destroy(error))
}

/** Makes the caller's transaction unable to commit a call that was reported as failed. Never rejects. */
export async function abortTransaction(session: Session): Promise<void> {
  if (session.status !== 'transaction') return
  await command(session, `select 'pgloom: a call failed part-way'::pg_catalog.int4`).catch(() => {})
}
