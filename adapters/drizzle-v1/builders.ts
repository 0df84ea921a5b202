import { is, NoopLogger, SQL } from 'drizzle-orm'
import * as pgCore from 'drizzle-orm/pg-core'
import { PgSelectBase, type PreparedQueryConfig } from 'drizzle-orm/pg-core'
import type { RewriteContext, RewrittenQuery, rewriteQuery } from 'pgloom'
import type { BatchStep } from '../drizzle-shared/batch.js'
import {
  addRewriter,
  checkDriver,
  checkFragment,
  type RowOf,
  unsupportedBuilder,
} from '../drizzle-shared/builder-method.js'
import { mockClient } from '../drizzle-shared/client-argument.js'
import { PgloomDialect } from './dialect.js'
import {
  type BuilderInternals,
  type QueryMode,
  type RawInternals,
  type ResultMapper,
  rebind,
} from './internals.js'
import { PgloomPreparedQuery } from './prepared-query.js'
import { PgloomSession } from './session.js'

declare module 'drizzle-orm/query-promise' {
  interface QueryPromise<T> {
    [rewriteQuery](context: RewriteContext): RewrittenQuery<RowOf<T>>
  }
}

declare module 'drizzle-orm/query-builders/query-builder' {
  interface TypedQueryBuilder<TSelection, TResult, TConfig> {
    [rewriteQuery](context: RewriteContext): RewrittenQuery<RowOf<TResult>>
  }
}

declare module 'drizzle-orm/sql/sql' {
  interface SQL<T> {
    [rewriteQuery](context: RewriteContext): RewrittenQuery<T>
  }
}

declare module 'drizzle-orm/pg-core/async/session' {
  interface PgAsyncPreparedQuery<T extends PreparedQueryConfig> {
    [rewriteQuery](context: RewriteContext): RewrittenQuery<RowOf<T['execute']>>
  }
  interface PgAsyncBoundQuery<T extends PreparedQueryConfig> {
    [rewriteQuery](context: RewriteContext): RewrittenQuery<RowOf<T['execute']>>
  }
}

/** A session that runs nothing, to prepare what was not built on one of ours. */
function standIn(dialect: PgloomDialect) {
  return { dialect, session: new PgloomSession(mockClient, { dialect, logger: new NoopLogger() }) }
}

const defaultStandIn = standIn(new PgloomDialect())
const standIns = new WeakMap<object, typeof defaultStandIn>()

/** One with the same codecs as the builder's database. */
function standInFor({ session, dialect }: BuilderInternals) {
  if (session === undefined) return defaultStandIn
  checkDriver(session)
  if (!standIns.has(dialect)) standIns.set(dialect, standIn(new PgloomDialect(dialect.codecs.codecs)))
  return standIns.get(dialect)!
}

function prepareStatement(builder: BuilderInternals) {
  if (builder.session instanceof PgloomSession) return builder._prepare() as PgloomPreparedQuery
  const { session, dialect } = standInFor(builder)
  return rebind(builder, session, dialect)._prepare() as PgloomPreparedQuery
}

function prepareSql(statement: SQL, mode: QueryMode, mapper?: ResultMapper) {
  const { session, dialect } = defaultStandIn
  return session.prepareQuery(dialect.sqlToQuery(statement), mode, false, mapper)
}

function prepareRaw(raw: RawInternals) {
  const { prepared } = raw
  if (prepared instanceof PgloomPreparedQuery) return prepared
  // Rendered again, because the other driver's codecs have shaped its arguments.
  return prepareSql(raw.getSQL(), prepared.mode, prepared.mapper)
}

function prepareFragment(fragment: SQL) {
  checkFragment(fragment)
  return prepareSql(fragment, 'raw')
}

function checkPrepared(prepared: unknown) {
  if (prepared instanceof PgloomPreparedQuery) return prepared
  throw unsupportedBuilder('a query that another driver has prepared')
}

type Prepare = (builder: never) => PgloomPreparedQuery
type BoundQuery = pgCore.PgAsyncBoundQuery<PreparedQueryConfig>

/** Every class whose instances can be run as they are, subclasses first. */
const builderClasses: readonly (readonly [{ prototype: object }, Prepare])[] = [
  [PgSelectBase, prepareStatement],
  [pgCore.PgAsyncInsertBase, prepareStatement],
  [pgCore.PgAsyncUpdateBase, prepareStatement],
  [pgCore.PgAsyncDeleteBase, prepareStatement],
  [pgCore.PgAsyncRefreshMaterializedView, prepareStatement],
  [pgCore.PgAsyncRelationalQuery, prepareStatement],
  [pgCore.PgAsyncCountBuilder, prepareStatement],
  [pgCore.PgAsyncRaw, prepareRaw],
  [pgCore.PgAsyncPreparedQuery, checkPrepared],
  [SQL, prepareFragment],
]

for (const [builderClass, prepare] of builderClasses) {
  addRewriter(builderClass, (builder: never, prepareOnly) => prepare(builder).rewrite(prepareOnly))
}
addRewriter(pgCore.PgAsyncBoundQuery, (bound: BoundQuery, prepareOnly) =>
  checkPrepared(bound.prepared).rewrite(prepareOnly, bound.placeholderValues),
)

/** Undefined for anything but a builder. */
export function toBatchStep(item: unknown): BatchStep | undefined {
  if (is(item, pgCore.PgAsyncBoundQuery))
    return checkPrepared(item.prepared).toBatchStep(item.placeholderValues)
  const prepare = builderClasses.find(([builderClass]) => is(item, builderClass as typeof SQL))?.[1]
  return prepare?.(item as never).toBatchStep()
}
