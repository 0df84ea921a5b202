import { systemFile } from './system-package.js'

export { startPgBouncer } from './pgbouncer-process.js'

/** For `describe.skipIf`: undefined where PgBouncer is not installed. */
export const pgbouncer = systemFile('pgbouncer', 'pgbouncer')
