import { PgloomError } from 'pgloom'

const WAIT_LIMIT_MS = 30_000

/**
 * Makes one connection a pool of one. Without turns, a caller's write would join another caller's open
 * transaction, and be rolled back with it.
 */
export class Turns {
  readonly #waiting = new Set<() => void>()
  #taken = false

  take(): Promise<void> | undefined {
    if (!this.#taken) {
      this.#taken = true
      return undefined
    }
    return new Promise((resolve, reject) => {
      const grant = () => {
        clearTimeout(deadline)
        resolve()
      }
      const deadline = setTimeout(() => {
        this.#waiting.delete(grant)
        reject(
          new PgloomError(
            'CONNECTION_BUSY',
            `Kysely's only connection was not free within ${WAIT_LIMIT_MS} ms; inside a transaction use its own handle, or give the dialect a pool`,
          ),
        )
      }, WAIT_LIMIT_MS)
      this.#waiting.add(grant)
    })
  }

  pass(): void {
    const [next] = this.#waiting
    if (next) this.#waiting.delete(next)
    else this.#taken = false
    next?.()
  }
}
