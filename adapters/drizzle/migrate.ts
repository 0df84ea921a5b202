import { type MigrationConfig, readMigrationFiles } from 'drizzle-orm/migrator'
import type { PgloomDatabase } from './database.js'
import type { DatabaseInternals } from './internals.js'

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
  await dialect.migrate(readMigrationFiles(config), session, config)
}
