import type { Connection } from './queryable.js'

/** What the manual lists for DISCARD ALL, less DEALLOCATE ALL. */
const RESET = [
  'close all',
  'set session authorization default',
  'reset all',
  'unlisten *',
  'select pg_catalog.pg_advisory_unlock_all()',
  'discard plans',
  'discard temp',
  'discard sequences',
].join('; ')

/** Resets all that DISCARD ALL does, but keeps prepared statements. */
export async function discard(connection: Connection): Promise<void> {
  await connection.script(RESET)
}
