import './check-version.js'
import './builders.js'

export { PgloomDatabase, type PgloomQueryResultHKT, PgloomTransaction } from './database.js'
export { drizzle } from './drizzle.js'
export { migrate } from './migrate.js'
