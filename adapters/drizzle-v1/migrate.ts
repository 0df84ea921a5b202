import type { AnyRelations } from 'drizzle-orm'
import { type MigrationConfig, readMigrationFiles } from 'drizzle-orm/migrator'
import { migrate as applyMigrations } from 'drizzle-orm/pg-core'
import type { PgloomDatabase } from './database.js'

/**
 * Applies the new migrations of a folder that `drizzle-kit generate` wrote, in one transaction.
 *
 * @example
 * await migrate(drizzle(pool), { migrationsFolder: './drizzle' })
 */
export async function migrate<Relations extends AnyRelations>(
  db: PgloomDatabase<Relations>,
  config: MigrationConfig,
): ReturnType<typeof applyMigrations> {
  return applyMigrations(readMigrationFiles(config), db, config)
}
