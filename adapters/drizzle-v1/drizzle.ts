import { type AnyRelations, DefaultLogger, type EmptyRelations, NoopLogger } from 'drizzle-orm'
import type { DrizzlePgConfig, PgDialect } from 'drizzle-orm/pg-core'
import type { Pool, PoolOptions, Queryable } from 'pgloom'
import { mockClient, readArguments, type SessionClient } from '../drizzle-shared/client-argument.js'
import { PgloomDatabase, PgloomTransaction } from './database.js'
import { PgloomDialect } from './dialect.js'
import { PgloomSession } from './session.js'

/**
 * A Drizzle database on a pgloom pool, connection or transaction. Given a URL or `connection`
 * options, it makes a pool, which is `db.$client`.
 *
 * @example
 * const db = drizzle({ client: pool })
 * const { rows } = await db.execute('select 1')
 */
export function drizzle<Relations extends AnyRelations = EmptyRelations, Client extends Queryable = Pool>(
  config: DrizzlePgConfig<Relations> & { client: Client },
): PgloomDatabase<Relations> & { $client: Client }
export function drizzle<Relations extends AnyRelations = EmptyRelations, Client extends Queryable = Pool>(
  client: Client,
  config?: DrizzlePgConfig<Relations>,
): PgloomDatabase<Relations> & { $client: Client }
export function drizzle<Relations extends AnyRelations = EmptyRelations>(
  config: DrizzlePgConfig<Relations> & { connection: string | PoolOptions },
): PgloomDatabase<Relations> & { $client: Pool }
export function drizzle<Relations extends AnyRelations = EmptyRelations>(
  url: string | URL,
  config?: DrizzlePgConfig<Relations>,
): PgloomDatabase<Relations> & { $client: Pool }
export function drizzle(first: unknown, second?: DrizzlePgConfig<AnyRelations>): object {
  const { client, config } = readArguments(first, second)
  return Object.assign(createDatabase(client, config), { $client: client })
}

/** A database that only builds queries, to pass to `pool.query` or to read with `toSQL`. */
drizzle.mock = <Relations extends AnyRelations = EmptyRelations>(
  config: DrizzlePgConfig<Relations> = {},
): PgloomDatabase<Relations> & { $client: '$client is not available on drizzle.mock()' } =>
  Object.assign(createDatabase(mockClient, config), { $client: {} as never })

function createDatabase<Relations extends AnyRelations>(
  client: SessionClient,
  config: DrizzlePgConfig<Relations>,
) {
  const ownDialect = new PgloomDialect(config.codecs, config.jit)
  const dialect = ownDialect as unknown as PgDialect
  const relations = config.relations ?? ({} as Relations)
  const session = new PgloomSession(client, {
    dialect: ownDialect,
    logger: config.logger === true ? new DefaultLogger() : config.logger || new NoopLogger(),
    paramsInErrors: config.paramsInErrors,
    toTransaction: (session) => new PgloomTransaction(dialect, session, relations),
  })
  return new PgloomDatabase<Relations>(dialect, session as never, relations)
}
