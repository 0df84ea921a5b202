import { type QueryRewriter, type RewrittenQuery, rewriteQuery, type TypeOptions } from 'pgloom'
import type { StatementLabel } from './statement-label.js'

/** A statement that Drizzle has rendered, with how its rows are to be decoded. It is its own rewriting. */
export class Statement implements QueryRewriter, RewrittenQuery {
  readonly sql: string
  readonly args: unknown[]
  readonly types: TypeOptions
  readonly rowMode: 'array' | 'object' | undefined
  readonly operation: string | undefined
  readonly table: string | undefined
  mapRows: RewrittenQuery['mapRows']

  constructor(
    sql: string,
    args: unknown[],
    types: TypeOptions,
    rowMode: 'array' | 'object' | undefined,
    label: StatementLabel,
  ) {
    this.sql = sql
    this.args = args
    this.types = types
    this.rowMode = rowMode
    this.operation = label.operation
    this.table = label.table
  }

  [rewriteQuery](): RewrittenQuery {
    return this
  }
}
