import * as orm from 'drizzle-orm'
import { DefaultLogger, type DrizzleConfig } from 'drizzle-orm'
import type { PgDialect } from 'drizzle-orm/pg-core'
import type { Pool, PoolOptions, Queryable } from 'pgloom'
import { mockClient, readArguments, type SessionClient } from '../drizzle-shared/client-argument.js'
import { PgloomDatabase, PgloomTransaction } from './database.js'
import { PgloomDialect } from './dialect.js'
import { PgloomSession } from './session.js'

type AnySchema = Record<string, unknown>

/**
 * A Drizzle database on a pgloom pool, connection or transaction. Given a URL or `connection`
 * options, it makes a pool, which is `db.$client`.
 *
 * @example
 * const db = drizzle({ client: pool, casing: 'snake_case' })
 * const { rows } = await db.execute('select 1')
 */
export function drizzle<Schema extends AnySchema = Record<string, never>, Client extends Queryable = Pool>(
  config: DrizzleConfig<Schema> & { client: Client },
): PgloomDatabase<Schema> & { $client: Client }
export function drizzle<Schema extends AnySchema = Record<string, never>, Client extends Queryable = Pool>(
  client: Client,
  config?: DrizzleConfig<Schema>,
): PgloomDatabase<Schema> & { $client: Client }
export function drizzle<Schema extends AnySchema = Record<string, never>>(
  config: DrizzleConfig<Schema> & { connection: string | PoolOptions },
): PgloomDatabase<Schema> & { $client: Pool }
export function drizzle<Schema extends AnySchema = Record<string, never>>(
  url: string | URL,
  config?: DrizzleConfig<Schema>,
): PgloomDatabase<Schema> & { $client: Pool }
export function drizzle(first: unknown, second?: DrizzleConfig<AnySchema>): object {
  const { client, config } = readArguments(first, second)
  return Object.assign(createDatabase(client, config), { $client: client })
}

/** A database that only builds queries, to pass to `pool.query` or to read with `toSQL`. */
drizzle.mock = <Schema extends AnySchema = Record<string, never>>(
  config: DrizzleConfig<Schema> = {},
): PgloomDatabase<Schema> & { $client: '$client is not available on drizzle.mock()' } =>
  Object.assign(createDatabase(mockClient, config), { $client: {} as never })

function createDatabase<Schema extends AnySchema>(client: SessionClient, config: DrizzleConfig<Schema>) {
  const { cache, casing } = config
  const ownDialect = new PgloomDialect({ casing })
  const dialect = ownDialect as unknown as PgDialect
  const schema = config.schema && describeSchema(config.schema)
  const session = new PgloomSession(client, {
    dialect,
    labels: ownDialect.labels,
    logger: config.logger === true ? new DefaultLogger() : config.logger || undefined,
    cache,
    toTransaction: (session) => withCache(new PgloomTransaction(dialect, session, schema as never)),
  })
  const $cache = cache && Object.assign(cache, { invalidate: cache.onMutate })
  function withCache<Database extends object>(db: Database): Database {
    return $cache ? Object.assign(db, { $cache }) : db
  }
  return withCache(new PgloomDatabase<Schema>(dialect, session, schema as never))
}

function describeSchema(fullSchema: AnySchema) {
  const { tables, tableNamesMap } = orm.extractTablesRelationalConfig(
    fullSchema,
    orm.createTableRelationsHelpers,
  )
  return { fullSchema, schema: tables, tableNamesMap }
}
