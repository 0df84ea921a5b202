import type { AnyRelations } from 'drizzle-orm'
import { type MigrationConfig, readMigrationFiles } from 'drizzle-orm/migrator'
import * as pgCore from 'drizzle-orm/pg-core'
import { withMigrationClient } from '../drizzle-shared/migration-client.js'
import { PgloomDatabase } from './database.js'
import type { DatabaseInternals } from './internals.js'
import type { PgloomSession } from './session.js'

/**
 * Applies the new migrations of a folder that `drizzle-kit generate` wrote, in one transaction.
 *
 * @example
 * await migrate(drizzle(pool), { migrationsFolder: './drizzle' })
 */
export async function migrate<Relations extends AnyRelations>(
  db: PgloomDatabase<Relations>,
  config: MigrationConfig,
): ReturnType<typeof pgCore.migrate> {
  const migrations = readMigrationFiles(config)
  const session = db._.session as unknown as PgloomSession
  const { dialect } = db as unknown as DatabaseInternals
  return withMigrationClient(session.client, (client) =>
    pgCore.migrate(migrations, new PgloomDatabase(dialect, session.on(client) as never, {}), config),
  )
}
