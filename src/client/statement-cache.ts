import type { Statement } from './statement.js'

/** A connection's statements by text. When it is full, the least recently used one goes. */
export class StatementCache {
  readonly #statements = new Map<string, Statement>()
  readonly #capacity: number
  readonly #onEvict: (statement: Statement) => void
  #clock = 0

  constructor(capacity: number, onEvict: (statement: Statement) => void) {
    this.#capacity = capacity
    this.#onEvict = onEvict
  }

  /** A hit only stamps the statement. Finding the oldest is left to a miss, which waits on the server anyway. */
  get(sql: string): Statement | undefined {
    const statement = this.#statements.get(sql)
    if (statement) statement.lastUsed = ++this.#clock
    return statement
  }

  add(statement: Statement): void {
    const replaced = this.#statements.get(statement.sql)
    if (replaced) this.evict(replaced)
    this.makeRoom(1)
    statement.lastUsed = ++this.#clock
    this.#statements.set(statement.sql, statement)
  }

  makeRoom(places: number): void {
    while (this.#statements.size > Math.max(0, this.#capacity - places)) {
      let oldest: Statement | undefined
      for (const statement of this.#statements.values()) {
        if (!oldest || statement.lastUsed < oldest.lastUsed) oldest = statement
      }
      this.evict(oldest!)
    }
  }

  evict(statement: Statement): void {
    if (this.#statements.get(statement.sql) !== statement) return
    this.#statements.delete(statement.sql)
    this.#onEvict(statement)
  }

  clear(): void {
    for (const statement of this.#statements.values()) this.evict(statement)
  }
}
