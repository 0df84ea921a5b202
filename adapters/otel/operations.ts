import { type QueryStart, summarizeSql, type TracedStatement } from 'pgloom'
import type { Operation } from './attributes.js'

const MAX_TEXTS = 1000
const MAX_CHARACTERS = 2_000_000

/** Names statements, and reads each text only once. */
export class Operations {
  readonly #byText = new Map<string, Operation>()
  #characters = 0

  /** What the builder says wins over what the text shows. */
  of(sql: string, name?: string, table?: string): Operation {
    const read = this.#read(sql)
    if ((name ?? read.name) === read.name && (table ?? read.table) === read.table) return read
    return operation(name ?? read.name, table ?? read.table, read.severalTables, read.text)
  }

  /** A `describe` must not pass for the statement that it does not run. */
  ofQuery({ kind, sql, operation, table }: QueryStart): Operation {
    return this.of(sql, kind === 'describe' ? 'DESCRIBE' : operation, table)
  }

  /** A batch of one counts as that statement. Any other is named after what its items have in common. */
  ofBatch(items: readonly TracedStatement[]): Operation {
    const all = items.map((item) => this.of(item.sql, item.operation, item.table))
    if (all.length === 1) return all[0]!
    const common = (key: 'summary' | 'name' | 'table' | 'text') =>
      all.every((item) => item[key] === all[0]![key]) ? all[0]?.[key] : undefined
    const prefixed = (text: string | undefined) => (text ? `BATCH ${text}` : 'BATCH')
    return {
      summary: prefixed(common('summary')),
      name: prefixed(common('name')),
      table: common('table'),
      severalTables: all.some((item) => item.severalTables),
      text: common('text') ?? all.map((item) => item.text).join('; '),
    }
  }

  #read(sql: string): Operation {
    const known = this.#byText.get(sql)
    if (known) return known
    const summary = summarizeSql(sql)
    const read = operation(
      summary.operation,
      summary.table,
      summary.severalTables === true,
      summary.maskedText,
    )
    if (sql.length > MAX_CHARACTERS / 10) return read
    // Starting afresh keeps a hit free of bookkeeping, and the texts in use are soon back.
    if (this.#byText.size >= MAX_TEXTS || this.#characters + sql.length > MAX_CHARACTERS) {
      this.#byText.clear()
      this.#characters = 0
    }
    this.#byText.set(sql, read)
    this.#characters += sql.length
    return read
  }
}

function operation(
  name: string | undefined,
  table: string | undefined,
  severalTables: boolean,
  text: string,
): Operation {
  return { summary: name && table ? `${name} ${table}` : (name ?? table), name, table, severalTables, text }
}
