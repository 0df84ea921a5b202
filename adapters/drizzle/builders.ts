import { is, SQL } from 'drizzle-orm'
import * as pgCore from 'drizzle-orm/pg-core'
import {
  PgDeleteBase,
  PgDialect,
  PgInsertBase,
  PgRefreshMaterializedView,
  PgSelectBase,
  PgUpdateBase,
  type PreparedQueryConfig,
} from 'drizzle-orm/pg-core'
import { PgCountBuilder } from 'drizzle-orm/pg-core/query-builders/count'
import { PgRelationalQuery } from 'drizzle-orm/pg-core/query-builders/query'
import { PgRaw } from 'drizzle-orm/pg-core/query-builders/raw'
import type { RewriteContext, RewrittenQuery, rewriteQuery } from 'pgloom'
import {
  addRewriter,
  checkDriver,
  checkFragment,
  type RowOf,
  unsupportedBuilder,
} from '../drizzle-shared/builder-method.js'
import { mockClient } from '../drizzle-shared/client-argument.js'
import { LabelRelay, labelOf, unlabelled } from '../drizzle-shared/statement-label.js'
import type { BuilderInternals, CountInternals, RawInternals, SessionInternals } from './internals.js'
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

declare module 'drizzle-orm/pg-core/session' {
  interface PgPreparedQuery<T extends PreparedQueryConfig> {
    [rewriteQuery](context: RewriteContext): RewrittenQuery<RowOf<T['execute']>>
  }
}

const detached = { client: mockClient, logger: undefined, cache: undefined }

/** A session that runs nothing, to stand in for another driver's while its builder is prepared. */
function standInFor(session: SessionInternals | undefined, dialect: PgDialect): PgloomSession {
  checkDriver(session)
  return new PgloomSession(mockClient, { dialect, labels: new LabelRelay(), cache: session?.cache })
}

const prepareStatement = (operation: string) => (builder: BuilderInternals) => {
  const { session, config } = builder
  if (session instanceof PgloomSession) return builder._prepare() as PgloomPreparedQuery

  builder.session = standInFor(session, builder.dialect) as unknown as SessionInternals
  try {
    const prepared = builder._prepare() as PgloomPreparedQuery
    prepared.label = labelOf(operation, builder.table ?? config.table ?? config.view)
    return prepared
  } finally {
    builder.session = session
  }
}

function prepareCount({ session, sql }: CountInternals) {
  return standInFor(session, session.dialect).prepareCount(sql)
}

function prepareRaw({ query }: RawInternals) {
  return new PgloomPreparedQuery(detached, query, unlabelled)
}

function prepareFragment(fragment: SQL) {
  checkFragment(fragment)
  // A dialect remembers columns by their table's name, which is unique only within one schema file.
  return new PgloomPreparedQuery(detached, new PgDialect().sqlToQuery(fragment), unlabelled)
}

function checkPrepared(prepared: unknown) {
  if (prepared instanceof PgloomPreparedQuery) return prepared
  throw unsupportedBuilder('a query that another driver has prepared')
}

type Prepare = (builder: never) => PgloomPreparedQuery

/** Every class whose instances can be run, subclasses first. */
const builderClasses: readonly (readonly [{ prototype: object }, Prepare])[] = [
  [PgSelectBase, prepareStatement('SELECT')],
  [PgInsertBase, prepareStatement('INSERT')],
  [PgUpdateBase, prepareStatement('UPDATE')],
  [PgDeleteBase, prepareStatement('DELETE')],
  [PgRefreshMaterializedView, prepareStatement('REFRESH')],
  [PgRelationalQuery, prepareStatement('SELECT')],
  [PgRaw, prepareRaw],
  [pgCore.PgPreparedQuery, checkPrepared],
  [PgCountBuilder, prepareCount],
  [SQL, prepareFragment],
]

for (const [builderClass, prepare] of builderClasses) {
  addRewriter(builderClass, (builder: never, prepareOnly) => prepare(builder).rewrite(prepareOnly))
}

/** Undefined for anything but a builder. */
export function prepareBuilder(builder: unknown): PgloomPreparedQuery | undefined {
  return builderClasses.find(([builderClass]) => is(builder, builderClass as typeof SQL))?.[1](
    builder as never,
  )
}
