import { PgloomError, type QueryResult, type RewriteContext, type RewrittenQuery, rewriteQuery } from 'pgloom'

/** The rows of a builder that resolves to `Result`: a list, a driver's result, or at most one value. */
export type RowOf<Result> = Result extends readonly (infer Row)[]
  ? Row
  : Result extends QueryResult<infer Row>
    ? Row
    : Result extends undefined
      ? never
      : Result

/** The same at run time, given the builder's mapper. `findFirst` and `$count` map to a single value. */
// biome-ignore lint/suspicious/noExplicitAny: each mapper knows the shape of its own raw rows
export function mapToRows(mapper: (rows: any[]) => unknown, rawRows: unknown[]): unknown[] {
  if (rawRows.length === 0) return rawRows
  const result = mapper(rawRows)
  return Array.isArray(result) ? result : [result]
}

/** Makes the instances of one of Drizzle's classes queries. */
export function addRewriter<Builder>(
  builderClass: { prototype: object },
  rewrite: (builder: Builder, prepareOnly: boolean) => RewrittenQuery,
): void {
  Object.defineProperty(builderClass.prototype, rewriteQuery, {
    configurable: true,
    writable: true,
    value(this: Builder, context?: RewriteContext) {
      if (context?.sql === undefined) return rewrite(this, context?.prepareOnly === true)
      throw new PgloomError(
        'INVALID_ARGUMENT',
        'a Drizzle builder is a whole query, not the arguments of one; call query(builder) without the text',
      )
    },
  })
}

export function unsupportedBuilder(what: string): PgloomError {
  return new PgloomError(
    'UNSUPPORTED_BUILDER',
    `cannot run ${what}; build it on a database from pgloom's drizzle() or drizzle.mock()`,
  )
}

const entityKind = Symbol.for('drizzle:entityKind')

/**
 * Refuses the builders of drivers that decode in their own way, since their rows here could differ
 * from the builder's own. pgloom decodes for Drizzle as node-postgres does.
 */
export function checkDriver(session: object | undefined): void {
  if (session === undefined) return
  const kind = (session.constructor as { [entityKind]?: string })[entityKind]
  if (kind !== 'PgloomSession' && kind !== 'NodePgSession') {
    throw unsupportedBuilder(`a builder that another driver made (${kind ?? 'of unknown kind'})`)
  }
}

/** Refuses the `$count` of MySQL and the like, which is a fragment but does not resolve to its rows. */
export function checkFragment(fragment: object): void {
  if ('session' in fragment) throw unsupportedBuilder('a builder for another kind of database')
}
