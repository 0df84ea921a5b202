import type { Transaction } from '@prisma/driver-adapter-utils'
import type { ManualTransaction, Queryable } from 'pgloom'
import type { SteppedTransaction } from '../shared/stepped-transaction.js'
import { toPrismaError } from './errors.js'
import { PrismaQueryable, type UserDefinedTypeParser } from './queryable.js'

export class PrismaTransaction extends PrismaQueryable implements Transaction {
  /** Has Prisma call `commit` and `rollback`, and send no such statements itself. */
  readonly options = { usePhantomQuery: true }
  readonly #transaction: SteppedTransaction
  readonly #savepoints = new Map<string, ManualTransaction>()

  constructor(transaction: SteppedTransaction, parseUserType: UserDefinedTypeParser | undefined) {
    super(parseUserType)
    this.#transaction = transaction
  }

  protected get handle(): Queryable {
    return this.#transaction.handle
  }

  commit(): Promise<void> {
    return this.#transaction.commit().catch(rethrow)
  }

  rollback(): Promise<void> {
    return this.#transaction.rollback()
  }

  async createSavepoint(name: string): Promise<void> {
    this.#savepoints.set(name, await this.#transaction.savepoint().catch(rethrow))
  }

  rollbackToSavepoint(name: string): Promise<void> {
    return this.#endSavepoint(name, 'rollback')
  }

  /** Prisma also releases a savepoint that it has just rolled back to, which by then is gone. */
  releaseSavepoint(name: string): Promise<void> {
    return this.#endSavepoint(name, 'commit')
  }

  async #endSavepoint(name: string, outcome: 'commit' | 'rollback'): Promise<void> {
    const savepoint = this.#savepoints.get(name)
    this.#savepoints.delete(name)
    if (savepoint) await this.#transaction.endSavepoint(savepoint, outcome).catch(rethrow)
  }
}

export function rethrow(error: unknown): never {
  throw toPrismaError(error)
}
