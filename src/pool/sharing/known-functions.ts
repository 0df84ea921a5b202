import { textRows } from '../../client/session/exchange.js'
import { type Dispatcher, Task } from '../../client/transactions/job.js'
import { now } from '../../timers.js'

/** An answer this old is still used, while it is asked for again. */
const RENEWED_MS = 1000
const MOST_NAMES = 4096

/** A name counts only if every function of that name, in any schema, is stable or immutable. */
const lookUpSql = (names: readonly string[]) => `select proname from pg_catalog.pg_proc
  where proname = any (array[${names.map(hexName).join(', ')}]::pg_catalog.name[])
  group by proname having pg_catalog.bool_and(provolatile <> 'v')`

/** In hexadecimal, a name is text whatever it holds and however the session reads strings. */
const hexName = (name: string) =>
  `pg_catalog.convert_from(pg_catalog.decode('${Buffer.from(name).toString('hex')}', 'hex'), 'UTF8')`

/** Which functions the catalog says change nothing. It is asked only about those of a statement that would share. */
export class KnownFunctions {
  readonly #pool: Dispatcher
  readonly #answers = new Map<string, { isStable: boolean; at: number; schemaVersion: number }>()
  #isAsking = false

  constructor(pool: Dispatcher) {
    this.#pool = pool
  }

  /** False until that is known. With `mayAsk`, what is not known or is old is looked up in the background. */
  areStable(names: readonly string[], time: number, mayAsk: boolean): boolean {
    let areStable = true
    let isDue = false
    for (const name of names) {
      const answer = this.#answers.get(name)
      const isCurrent = answer?.schemaVersion === this.#pool.context.schemaVersion
      areStable &&= isCurrent && answer.isStable
      isDue ||= !isCurrent || time - answer.at > RENEWED_MS
    }
    if (isDue && mayAsk && !this.#isAsking) void this.#ask(names)
    return areStable
  }

  async #ask(names: readonly string[]): Promise<void> {
    this.#isAsking = true
    // Not at once: the pool is in the middle of placing a job.
    await undefined
    const { schemaVersion } = this.#pool.context
    const options = { command: 'looking up functions', changesSession: false }
    const rows = await new Task(options, ({ session }) => textRows(session, lookUpSql(names)))
      .submitTo(this.#pool)
      .catch(() => [])
    const stable = new Set(rows.flat())
    if (this.#answers.size > MOST_NAMES) this.#answers.clear()
    for (const name of names)
      this.#answers.set(name, { isStable: stable.has(name), at: now(), schemaVersion })
    this.#isAsking = false
  }
}
