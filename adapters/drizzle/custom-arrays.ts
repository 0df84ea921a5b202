import { getTableColumns, is, Table } from 'drizzle-orm'
import type { SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import type { CustomCodec, TypeOptions } from 'pgloom'
import { driverTypes } from '../drizzle-shared/driver-types.js'
import { parseArray } from '../shared/array-text.js'
import { type CustomElement, customElementOf } from './internals.js'

/** The types whose arrays node-postgres parses, under each name that a `dataType` may give. */
const PARSED = new Set([
  ...['bool', 'boolean', 'bytea', 'oid', 'regproc', 'point', 'circle', 'json', 'jsonb', 'uuid', 'money'],
  ...['int2', 'smallint', 'int4', 'int', 'integer', 'int8', 'bigint'],
  ...['float4', 'real', 'float8', 'float', 'double precision'],
  ...['text', 'char', 'character', 'bpchar', 'varchar', 'character varying'],
  ...[
    'cidr',
    'inet',
    'macaddr',
    'numrange',
    'time',
    'timetz',
    'time with time zone',
    'time without time zone',
  ],
])

const asElements: CustomCodec = { decode: (text) => parseArray(text, (element) => element) }
/** Drizzle calls `fromDriver` for a NULL element too, and on node-postgres gives it that word. */
const forFromDriver: CustomCodec = { decode: (text) => parseArray(text, (element) => element ?? 'NULL') }

/**
 * How to decode a query's rows. node-postgres leaves an array of any type that it does not know as text, so the
 * elements of a `customType().array()` are text there. pgloom would decode them, as a domain's base type.
 */
export function typesForFields(fields: SelectedFieldsOrdered): TypeOptions {
  let elements: CustomElement[] | undefined
  for (const { field } of fields) {
    const element = customElementOf(field)
    if (element) elements = [...(elements ?? []), element]
  }
  return elements ? typesFor(elements) : driverTypes
}

const byTable = new WeakMap<object, TypeOptions>()

/** For a relational query, which shows its driver no fields. Its relations come as JSON. */
export function typesForTable(table: object | undefined): TypeOptions {
  if (table === undefined) return driverTypes
  let types = byTable.get(table)
  if (types) return types
  const columns = is(table, Table) ? Object.values(getTableColumns(table)) : []
  types = typesFor(columns.flatMap((column) => customElementOf(column) ?? []))
  byTable.set(table, types)
  return types
}

function typesFor(elements: readonly CustomElement[]): TypeOptions {
  if (elements.length === 0) return driverTypes
  const codecs = { ...driverTypes.codecs }
  for (const element of elements) {
    const name = typeName(element.getSQLType())
    if (PARSED.has(name) || name === '' || codecs[`${name}[]`] === forFromDriver) continue
    codecs[`${name}[]`] = element.mapFrom ? forFromDriver : asElements
  }
  return { ...driverTypes, codecs }
}

/** `App."Flag"(3)` is `Flag`. */
function typeName(sqlType: string): string {
  const names = sqlType.matchAll(/"((?:[^"]|"")+)"|\([^)]*\)|\[[^\]]*\]|(\.)|([^".([]+)/g)
  let name = ''
  for (const [, quoted, dot, plain] of names) {
    name = dot ? '' : name + (quoted?.replaceAll('""', '"') ?? plain?.toLowerCase() ?? '')
  }
  return name.trim()
}
