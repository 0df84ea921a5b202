import { databaseSuite } from '../drizzle-shared/database-suite.js'
import { internalsSuite } from '../drizzle-shared/internals-suite.js'
import { migrateSuite } from '../drizzle-shared/migrate-suite.js'
import { version } from './version.js'

await databaseSuite(version)
await migrateSuite(version)
internalsSuite(version)
