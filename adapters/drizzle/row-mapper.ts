import { Column, type DriverValueDecoder, getTableName, is } from 'drizzle-orm'
import type { SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import { decoderOf } from './internals.js'

type Row = Record<string, unknown>

/** Whether each table of a query is sure to have a row, by its name. */
export type JoinNullability = Record<string, boolean>

/**
 * Gives what Drizzle's `mapResultRow` gives for each row. That works out every field's decoder and
 * table again for every row; this does so once for a result.
 */
export function mapRows(
  fields: SelectedFieldsOrdered,
  joins: JoinNullability | undefined,
  rawRows: unknown[][],
): Row[] {
  const decoders: DriverValueDecoder<unknown, unknown>[] = []
  let nested = false
  for (const { field, path } of fields) {
    decoders.push(decoderOf(field))
    if (path.length > 1) nested = true
  }
  const optionalObjects = nested && joins ? findOptionalObjects(fields, joins) : undefined

  return rawRows.map((rawRow) => {
    const row: Row = {}
    for (let index = 0; index < decoders.length; index++) {
      const { path } = fields[index]!
      const last = path.length - 1
      let parent = row
      for (let depth = 0; depth < last; depth++) {
        const key = path[depth]!
        // `in` would find `constructor` and the like, and the row would be written onto a built-in.
        if (!Object.hasOwn(parent, key)) parent[key] = {}
        parent = parent[key] as Row
      }
      const raw = rawRow[index]
      parent[path[last]!] = raw === null ? null : decoders[index]!.mapFromDriverValue(raw)
    }
    if (optionalObjects) {
      for (const [name, { firstColumn }] of optionalObjects) {
        if ((row[name] as Row)[firstColumn] === null) row[name] = null
      }
    }
    return row
  })
}

/**
 * The nested objects whose columns all come from one table on the optional side of a join. Drizzle
 * makes such an object null when its first column is.
 */
function findOptionalObjects(fields: SelectedFieldsOrdered, joins: JoinNullability) {
  const objects = new Map<string, { firstColumn: string; table: string | undefined }>()
  for (const { field, path } of fields) {
    if (path.length !== 2 || !is(field, Column)) continue
    const table = getTableName(field.table)
    const object = objects.get(path[0]!)
    if (!object) objects.set(path[0]!, { firstColumn: path[1]!, table })
    else if (object.table !== table) object.table = undefined
  }
  return [...objects].filter(([, { table }]) => table !== undefined && !joins[table])
}
