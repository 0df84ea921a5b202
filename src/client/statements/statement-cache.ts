import type { Statement } from './statement.js'

type ByText = Map<string, Statement>

/**
 * A connection's statements by text. One text may be here once for each reading, which is a set of
 * settings that it was parsed under. When the cache is full, the least recently used statement goes.
 */
export class StatementCache {
  readonly #capacity: number
  readonly #onEvict: (statement: Statement) => void
  /** Every statement, with its reading. */
  readonly #all = new Map<Statement, string>()
  readonly #readings = new Map<string, ByText>()
  #reading = ''
  #current: ByText | undefined
  #clock = 0

  constructor(capacity: number, onEvict: (statement: Statement) => void) {
    this.#capacity = capacity
    this.#onEvict = onEvict
  }

  useReading(reading: string): void {
    this.#reading = reading
    this.#current = this.#readings.get(reading)
  }

  /** A hit only stamps the statement. Finding the oldest is left to a miss, which waits on the server anyway. */
  get(sql: string): Statement | undefined {
    const statement = this.#current?.get(sql)
    if (statement) statement.lastUsed = ++this.#clock
    return statement
  }

  add(statement: Statement): void {
    const replaced = this.#current?.get(statement.sql)
    if (replaced) this.evict(replaced)
    this.makeRoom(1)
    statement.lastUsed = ++this.#clock
    this.#current ??= new Map()
    this.#readings.set(this.#reading, this.#current.set(statement.sql, statement))
    this.#all.set(statement, this.#reading)
  }

  makeRoom(places: number): void {
    while (this.#all.size > Math.max(0, this.#capacity - places)) {
      let oldest: Statement | undefined
      for (const statement of this.#all.keys()) {
        if (!oldest || statement.lastUsed < oldest.lastUsed) oldest = statement
      }
      this.evict(oldest!)
    }
  }

  evict(statement: Statement): void {
    const reading = this.#all.get(statement)
    if (reading === undefined) return
    this.#all.delete(statement)
    const byText = this.#readings.get(reading)!
    byText.delete(statement.sql)
    if (byText.size === 0) this.#readings.delete(reading)
    this.#onEvict(statement)
  }

  clear(): void {
    for (const statement of this.#all.keys()) this.evict(statement)
  }
}
