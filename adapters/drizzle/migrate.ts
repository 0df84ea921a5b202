import { type MigrationConfig, readMigrationFiles } from 'drizzle-orm/migrator'
import { withMigrationClient } from '../drizzle-shared/migration-client.js'
import type { PgloomDatabase } from './database.js'
import type { DatabaseInternals } from './internals.js'
import type { PgloomSession } from './session.js'

/**
 * Applies the new migrations of a folder that `drizzle-kit generate` wrote, in one transaction.
 *
 * @example
 * await migrate(drizzle(pool), { migrationsFolder: './drizzle' })
 */
export async function migrate<Schema extends Record<string, unknown>>(
  db: PgloomDatabase<Schema>,
  config: MigrationConfig,
): Promise<void> {
  const { dialect, session } = db as unknown as DatabaseInternals
  const migrations = readMigrationFiles(config)
  const own = session as PgloomSession
  await withMigrationClient(own.client, (client) => dialect.migrate(migrations, own.on(client), config))
}
