interface SelectedField {
  readonly field: object
}

/** Lists kept for each first column. An app that picks columns at run time has no end of them. */
const listsPerColumn = 16

/**
 * The text of select lists that hold nothing but columns. Drizzle builds and renders a list anew for
 * every query, a few objects for each column, which is a large part of a point select's cost.
 */
export class ColumnLists<Column extends object> {
  readonly #lists = new WeakMap<object, { columns: readonly object[]; text: string }[]>()
  readonly #isPlainColumn: (field: object) => field is Column
  readonly #quotedName: (column: Column) => string

  constructor(isPlainColumn: (field: object) => field is Column, quotedName: (column: Column) => string) {
    this.#isPlainColumn = isPlainColumn
    this.#quotedName = quotedName
  }

  /** Such as `"id", "title"`. Undefined when a field is anything but a plain column. */
  text(fields: readonly SelectedField[]): string | undefined {
    const first = fields[0]?.field
    if (first === undefined) return undefined
    const lists = this.#lists.get(first) ?? []
    for (const { columns, text } of lists) if (sameColumns(columns, fields)) return text

    const columns = fields.map(({ field }) => field)
    if (!columns.every(this.#isPlainColumn)) return undefined
    const text = columns.map(this.#quotedName).join(', ')
    if (lists.length === listsPerColumn) lists.shift()
    lists.push({ columns, text })
    this.#lists.set(first, lists)
    return text
  }
}

function sameColumns(columns: readonly object[], fields: readonly SelectedField[]): boolean {
  if (columns.length !== fields.length) return false
  for (let index = 1; index < columns.length; index++) {
    if (columns[index] !== fields[index]!.field) return false
  }
  return true
}
