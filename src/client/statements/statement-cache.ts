import type { Described, Parameters, RowShape } from './descriptions.js'

/** The server holds some tens of bytes for each character of a prepared statement, and of its plan. */
export const MOST_CACHED_CHARACTERS = 256 * 1024

/** A statement that stays prepared on the server. */
export class CachedStatement implements Described {
  readonly name: string
  readonly key: string
  readonly sql: string
  readonly parameters: Parameters
  readonly shape: RowShape
  /** When its Parse was sent. */
  readonly parsedAt: number
  #runs = 0
  #lastUsed: number

  constructor(name: string, key: string, sql: string, described: Described, parsedAt: number) {
    this.name = name
    this.key = key
    this.sql = sql
    this.parameters = described.parameters
    this.shape = described.shape
    this.parsedAt = parsedAt
    this.#lastUsed = ++uses
  }

  get runs(): number {
    return this.#runs
  }

  get lastUsed(): number {
    return this.#lastUsed
  }

  noteRun(): void {
    this.#runs++
    this.#lastUsed = ++uses
  }
}

let uses = 0

/**
 * A session's prepared statements. One text may be here once for each key of a `ParseContext`. The cache is bounded
 * in count and in size, and the least recently used statement goes.
 */
export class StatementCache {
  readonly #capacity: number
  readonly #onEvict: (name: string) => void
  readonly #all = new Set<CachedStatement>()
  readonly #byKey = new Map<string, Map<string, CachedStatement>>()
  #characters = 0

  constructor(capacity: number, onEvict: (name: string) => void) {
    this.#capacity = capacity
    this.#onEvict = onEvict
  }

  get(key: string, sql: string): CachedStatement | undefined {
    return this.#byKey.get(key)?.get(sql)
  }

  add(statement: CachedStatement): void {
    const { key, sql } = statement
    this.evict(this.get(key, sql))
    this.makeRoom(sql)
    this.#byKey.set(key, (this.#byKey.get(key) ?? new Map()).set(sql, statement))
    this.#all.add(statement)
    this.#characters += sql.length
  }

  /** A hit only stamps the statement. Finding the oldest is left to a miss, which costs a Parse anyway. */
  makeRoom(sql: string): void {
    while (this.#all.size >= this.#capacity || this.#characters + sql.length > MOST_CACHED_CHARACTERS) {
      let oldest: CachedStatement | undefined
      for (const each of this.#all) if (!oldest || each.lastUsed < oldest.lastUsed) oldest = each
      this.evict(oldest)
    }
  }

  evict(statement: CachedStatement | undefined): void {
    if (!statement || !this.#all.delete(statement)) return
    const bySql = this.#byKey.get(statement.key)!
    bySql.delete(statement.sql)
    if (bySql.size === 0) this.#byKey.delete(statement.key)
    this.#characters -= statement.sql.length
    this.#onEvict(statement.name)
  }

  clear(): void {
    for (const statement of this.#all) this.evict(statement)
  }
}
