import { PgloomError, type RewriteContext, type RewrittenQuery, rewriteQuery } from 'pgloom'
import { type Builder, builderPrototypes, type KnexQuery } from './internals.js'

/** The rows of a builder that resolves to `Result`: a list, a driver's result, a count, or at most one row. */
export type RowOf<Result> = 0 extends 1 & Result
  ? Result
  : Result extends readonly (infer Row)[]
    ? Row
    : Result extends number | undefined
      ? never
      : Result

/** `raw<T>()` is given the type of the whole result, or of its rows. */
export type RawRowOf<Result> = 0 extends 1 & Result
  ? Result
  : Result extends { rows: (infer Row)[] }
    ? Row
    : RowOf<Result>

declare module 'knex' {
  namespace Knex {
    interface QueryBuilder<TRecord, TResult> {
      [rewriteQuery](context: RewriteContext): RewrittenQuery<RowOf<Awaited<this>>>
    }
    interface Raw<TResult> {
      [rewriteQuery](context: RewriteContext): RewrittenQuery<RawRowOf<TResult>>
    }
    interface SchemaBuilder {
      [rewriteQuery](context: RewriteContext): RewrittenQuery<never>
    }
  }
}

for (const prototype of builderPrototypes()) {
  Object.defineProperty(prototype, rewriteQuery, { configurable: true, writable: true, value: rewrite })
}

function rewrite(this: Builder, context?: RewriteContext): RewrittenQuery {
  if (context?.sql !== undefined) {
    throw new PgloomError(
      'INVALID_ARGUMENT',
      'a Knex builder is a whole query, not the arguments of one; call query(builder) without the text',
    )
  }
  const { client } = this
  if (client.dialect !== 'postgresql') {
    throw new PgloomError(
      'UNSUPPORTED_BUILDER',
      `this Knex builder writes SQL for ${client.dialect}; build it on knex() from 'pgloom/knex'`,
    )
  }
  const query = asOne(this.toSQL())
  const reshapes = query.output || query.pluck || client.config.postProcessResponse
  return {
    sql: client.positionBindings(query.sql),
    args: query.bindings,
    mapRows: reshapes ? (rows, outcome) => mapRows(this, query, rows, outcome) : undefined,
  }
}

/** A schema builder has any number of statements. As one text they run all or nothing. */
function asOne(compiled: KnexQuery | KnexQuery[]): KnexQuery {
  if (!Array.isArray(compiled)) return compiled
  if (compiled.length === 1) return compiled[0]!
  if (compiled.some(({ bindings }) => bindings?.length)) {
    throw new PgloomError(
      'INVALID_QUERY',
      'a schema builder with several statements can have no bindings here; pass them one at a time, or await it',
    )
  }
  // The line break ends a comment.
  return { sql: compiled.map(({ sql }) => sql).join('\n;') }
}

/** `postProcessResponse` gets the shape that it would from Knex: a result, one row, or a list. */
function mapRows(
  builder: Builder,
  query: KnexQuery,
  rows: Record<string, unknown>[],
  outcome: object,
): unknown[] {
  const process = (response: unknown) => builder.client.postProcessResponse(response, builder.queryContext())
  if (query.output) return [process(query.output({ rows }))]
  if (rows.length === 0) return rows
  if (query.method === 'first') return [process(rows[0])]
  const { pluck } = query
  const processed = process(
    query.method === 'raw' ? { ...outcome, rows } : pluck ? rows.map((row) => row[pluck]) : rows,
  )
  return Array.isArray(processed)
    ? processed
    : ((processed as { rows?: unknown[] } | undefined)?.rows ?? [processed])
}
