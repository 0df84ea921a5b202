import type { CopyTarget } from '../queries/copy-target.js'
import type { Kind } from '../queries/query-kinds.js'
import type { Parameter } from '../queries/query-text.js'
import type { ShapedValue } from './shape-finder.js'

export interface TypedParameter extends ShapedValue, Omit<Parameter, 'offset'> {
  /** A field of spread rows that is an array: all rows' elements go here, and their counts after the last parameter. */
  readonly flattened: boolean
}

export interface TypedColumn extends ShapedValue {
  readonly name: string
  readonly nullable: boolean
  /** Each number of dimensions that it can have, if it is an array. */
  readonly dimensions: readonly number[]
  /** As the server sends it, with any `!` or `?`. */
  readonly serverName: string
  /** Its place in the server's row. */
  readonly index: number
}

/** A field of a row that holds one table's columns. */
export interface EmbeddedTable {
  readonly name: string
  readonly columns: readonly TypedColumn[]
}

export type RowField = TypedColumn | EmbeddedTable

/** All that the generated code is written from. */
export interface TypedQuery {
  readonly name: string
  readonly kind: Kind
  readonly comment: readonly string[]
  readonly sql: string
  readonly copy: CopyTarget | undefined
  /** Whether the arguments are an object, and not a tuple. */
  readonly named: boolean
  /** `parameters[0]` is `$1`. */
  readonly parameters: readonly TypedParameter[]
  /** Empty for a kind that gives no rows. */
  readonly row: readonly RowField[]
}

export function columnsOf(row: readonly RowField[]): TypedColumn[] {
  return row.flatMap((field) => ('columns' in field ? field.columns : [field]))
}
