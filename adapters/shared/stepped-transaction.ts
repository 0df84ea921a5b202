import type { BeginOptions, ManualTransaction, Queryable } from 'pgloom'

/**
 * A transaction with its savepoints, for a library that begins and ends them in separate steps. It is a
 * callback transaction whose callback waits for the last step: on a connection or inside another transaction,
 * `begin()` would let other callers' statements run in it, and be rolled back with it.
 */
export class SteppedTransaction {
  readonly #root: Queryable
  readonly #savepoints: ManualTransaction[] = []
  readonly #callback: { resolve(): void; reject(reason: unknown): void }
  readonly #outcome: Promise<void>

  static begin(client: Queryable, options: BeginOptions): Promise<SteppedTransaction> {
    return new Promise((began, failed) => {
      const outcome: Promise<void> = client.transaction(
        (tx) =>
          new Promise<void>((resolve, reject) =>
            began(new SteppedTransaction(tx, { resolve, reject }, outcome)),
          ),
        options,
      )
      outcome.catch(failed)
    })
  }

  private constructor(
    root: Queryable,
    callback: { resolve(): void; reject(reason: unknown): void },
    outcome: Promise<void>,
  ) {
    this.#root = root
    this.#callback = callback
    this.#outcome = outcome
  }

  /** Where statements run now. It refuses them once the transaction is over. */
  get handle(): Queryable {
    return this.#savepoints.at(-1) ?? this.#root
  }

  async savepoint(): Promise<ManualTransaction> {
    const savepoint = await this.handle.begin()
    this.#savepoints.push(savepoint)
    return savepoint
  }

  /** Ends `savepoint`, and with it any that are still open inside it. */
  async endSavepoint(savepoint: ManualTransaction, outcome: 'commit' | 'rollback'): Promise<void> {
    const index = this.#savepoints.indexOf(savepoint)
    if (index >= 0) this.#savepoints.length = index
    await savepoint[outcome]()
  }

  commit(): Promise<void> {
    this.#callback.resolve()
    return this.#outcome
  }

  /** `cause` is for the tracer. Never rejects. */
  async rollback(cause: unknown = new Error('the transaction was rolled back')): Promise<void> {
    this.#callback.reject(cause)
    await this.#outcome.catch(() => {})
  }
}
