import { randomBytes } from 'node:crypto'
import { DatabaseError, PgloomError } from '../../errors.js'
import { BodyReader, readRowDescription } from '../../protocol/reply-readers.js'
import { TypeCatalog } from '../../types/type-catalog.js'
import type { Call } from '../calls/call.js'
import type { ClientContext } from '../client-options.js'
import { Reading } from './reading.js'
import { RowShape, type SessionTypes, type Statement } from './statement.js'
import { StatementCache } from './statement-cache.js'

/** What a Bind says when a parameter's or a column's type is no longer the one described. */
const TYPE_MISMATCHES = new Set(['42725', '42804', '42846', '42883', '42P08', 'XX000'])

/** Whether the server says outright that a prepared statement is gone or out of date. */
export function provesStale(error: unknown): boolean {
  return (
    error instanceof DatabaseError && (error.code === '26000' || error.routine === 'RevalidateCachedQuery')
  )
}

/** All that one connection remembers of the database's schema, and the rules for when to forget it. */
export class SessionSchema {
  /** Names of evicted statements. The next prepare closes them. */
  readonly unclosed: string[] = []
  readonly reading: Reading
  readonly #context: ClientContext
  readonly #named: StatementCache
  readonly #unnamed: StatementCache
  readonly #textShapes = new Map<string, RowShape>()
  // Random, so that behind a pooler a name can be missing but can never mean another client's statement.
  readonly #namePrefix = `pgloom_${randomBytes(9).toString('base64url')}_`
  #names = 0
  #types: SessionTypes
  #version: number
  #uncommittedDdl = false

  constructor(context: ClientContext, settings: ReadonlyMap<string, string>) {
    this.#context = context
    this.#version = context.schemaVersion
    this.#types = { catalog: new TypeCatalog(), settings }
    this.#named = new StatementCache(context.statementCacheSize, ({ name }) => this.unclosed.push(name))
    this.#unnamed = new StatementCache(context.statementCacheSize, () => {})
    this.reading = new Reading(settings, (key) => {
      this.#named.useReading(key)
      this.#unnamed.useReading(key)
    })
  }

  get types(): SessionTypes {
    this.#catchUp()
    return this.#types
  }

  cache(named: boolean): StatementCache {
    this.#catchUp()
    return named ? this.#named : this.#unnamed
  }

  find(call: Call): Statement | undefined {
    return this.reading.inDoubt && !call.changesReading
      ? undefined
      : this.cache(call.named).get(call.text.sql)
  }

  nextName(): string {
    return this.#namePrefix + (this.#names++).toString(36)
  }

  /** The shape for a RowDescription's body, when its rows are text. */
  textShape(buffer: Buffer, start: number, end: number): RowShape {
    const types = this.types
    const key = buffer.toString('latin1', start, end)
    let shape = this.#textShapes.get(key)
    if (!shape) {
      const columns = readRowDescription(new BodyReader(buffer, start, end))
      if (columns.some(({ format }) => format !== 0)) {
        throw new PgloomError(
          'BINARY_CURSOR',
          'rows of a BINARY cursor cannot be read; declare it without BINARY',
        )
      }
      if (this.#textShapes.size >= this.#context.statementCacheSize) this.#textShapes.clear()
      shape = new RowShape(columns, types, false)
      this.#textShapes.set(key, shape)
    }
    return shape
  }

  /** Forgets ahead of time when this session runs DDL: inside a transaction there is no second try. */
  commandCompleted(tag: string): void {
    if (tag.startsWith('DEALLOCATE') || tag === 'DISCARD ALL') {
      this.#named.clear()
      return
    }
    if (tag.startsWith('ALTER') || tag.startsWith('DROP')) this.#uncommittedDdl = true
    else if (tag === 'ROLLBACK' || tag === 'COMMIT') this.reading.mayHaveReverted(false)
    else return
    if (this.#uncommittedDdl) this.#forget()
  }

  /** DDL has now become visible to the other connections, or has been undone. */
  transactionEnded(): void {
    this.#types.catalog.transactionEnded()
    this.reading.mayHaveReverted(true)
    if (this.#uncommittedDdl) this.#context.schemaVersion++
    this.#uncommittedDdl = false
  }

  /**
   * Judges an error that came before `statement` began to run, and forgets what it casts doubt on.
   * Returns whether preparing again may help. `fresh` means that it was prepared for this very call.
   */
  bindFailed(statement: Statement, error: unknown, fresh: boolean): boolean {
    const current = statement.types === this.types
    const evict = () => this.cache(statement.name !== '').evict(statement)
    if (!(error instanceof DatabaseError)) {
      // The argument may suit the column as it is now.
      const doubtful = !fresh && error instanceof PgloomError && error.code === 'INVALID_ARGUMENT'
      if (doubtful) evict()
      return doubtful
    }
    const missing = error.code === '26000' && statement.name !== ''
    if (missing) {
      error.message += "; behind a transaction pooler such as PgBouncer, set the option statements: 'unnamed'"
      this.#named.clear()
      return true
    }
    if (error.routine === 'RevalidateCachedQuery' || (!fresh && TYPE_MISMATCHES.has(error.code))) {
      if (current) this.#context.schemaVersion++
      return true
    }
    if (!/^(22|42(?!501)|XX)/.test(error.code)) return false
    // A composite argument's type may have gained a field.
    if (error.routine === 'record_in' && !fresh) statement.types.catalog.clear()
    evict()
    return !fresh
  }

  #catchUp(): void {
    // A catalog moves to a new generation when a codec finds that a type has changed.
    if (this.#version !== this.#context.schemaVersion || this.#types.catalog.generation > 0) this.#forget()
  }

  #forget(): void {
    this.#version = this.#context.schemaVersion
    // A new catalog rather than an emptied one: statements still in use build their decoders on the old.
    this.#types = { catalog: new TypeCatalog(), settings: this.#types.settings }
    this.#named.clear()
    this.#unnamed.clear()
    this.#textShapes.clear()
  }
}
