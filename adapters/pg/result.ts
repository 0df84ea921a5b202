import types from 'pg-types'
import type { QueryResult as CoreResult } from 'pgloom'
import type { CustomTypesConfig, FieldDef, QueryResultRow, ResultBuilder } from './api/queries.js'
import type { Format, Parser } from './type-overrides.js'

/** What pg-types gives for a type that it does not know: the text as it is. */
const keepText: Parser = types.getTypeParser(0 as number)

/** The commands whose tag ends in a count. */
const COUNTING = new Set(['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE', 'FETCH', 'MOVE', 'COPY'])

// biome-ignore lint/suspicious/noExplicitAny: as in @types/pg
export class Result<Row extends QueryResultRow = any> implements ResultBuilder<Row> {
  command = null as unknown as string
  rowCount: number | null = null
  oid = null as unknown as number
  rows: Row[] = []
  fields: FieldDef[] = []
  readonly #asArrays: boolean
  readonly #types: CustomTypesConfig
  #parsers: Parser[] | undefined

  constructor(rowMode?: string, parsers: CustomTypesConfig = types) {
    this.#asArrays = rowMode === 'array'
    this.#types = parsers
  }

  /** @internal Takes over a result of pgloom's whose values are all text, and parses them where they are. */
  static of(
    source: CoreResult<QueryResultRow>,
    rowMode: string | undefined,
    parsers: CustomTypesConfig,
  ): Result {
    const result = new Result(rowMode, parsers)
    const { command, fields, rows } = source
    result.rows = rows
    if (command !== '') result.command = command
    if (COUNTING.has(command)) result.rowCount = source.rowCount
    if (command === 'INSERT') result.oid = 0
    for (let index = 0; index < fields.length; index++) {
      const { name, tableID, columnID, dataTypeID, dataTypeSize, dataTypeModifier } = fields[index]!
      result.fields.push({
        name,
        tableID,
        columnID,
        dataTypeID,
        dataTypeSize,
        dataTypeModifier,
        format: 'text',
      })
      const parse: Parser = parsers.getTypeParser(dataTypeID, 'text')
      if (parse === keepText) continue
      if (result.#asArrays) parseColumn(rows, index, parse)
      else if (isLastOfItsName(fields, index)) parseColumn(rows, name, parse)
    }
    return result
  }

  addFields(fields: FieldDef[]): void {
    this.fields = fields
    this.#parsers = fields.map(({ dataTypeID, format }) =>
      this.#types.getTypeParser(dataTypeID, format as Format),
    )
  }

  parseRow(values: readonly (string | Buffer | null)[]): Row {
    const parsed = values.map((value, index) => (value === null ? null : this.#parsers![index]!(value)))
    const row = this.#asArrays
      ? parsed
      : Object.fromEntries(this.fields.map(({ name }, at) => [name, parsed[at]]))
    return row as Row
  }

  addRow(row: Row): void {
    this.rows.push(row)
  }

  addCommandComplete({ text }: { text: string }): void {
    const [command, ...rest] = text.split(' ')
    const numbers = rest.map(Number).filter(Number.isInteger)
    this.command = command!
    this.rowCount = numbers.at(-1) ?? null
    if (numbers.length === 2) this.oid = numbers[0]!
  }
}

function parseColumn(rows: QueryResultRow[], key: string | number, parse: Parser): void {
  for (const row of rows) {
    const text = row[key]
    if (text !== null) row[key] = parse(text)
  }
}

/** A row object holds only the last column of a name. */
function isLastOfItsName(fields: readonly { name: string }[], index: number): boolean {
  const { name } = fields[index]!
  for (let later = index + 1; later < fields.length; later++) if (fields[later]!.name === name) return false
  return true
}
