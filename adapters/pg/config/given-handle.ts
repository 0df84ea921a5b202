import { PgloomError, type Queryable } from 'pgloom'
import type { ClientConfig } from '../api/config.js'

/** The pgloom handle that a config says to run on, if any. */
export function givenHandle(config: ClientConfig): Queryable | undefined {
  const { pool } = config
  if (pool === undefined || typeof pool?.withFrontend === 'function') return pool
  // An ORM's config often has the sizes of its own pool under this name, which node-postgres ignores.
  const isData = pool === null || !('query' in Object(pool) || 'then' in Object(pool))
  if (isData && (config.connectionString || config.host || config.database)) return undefined
  throw new PgloomError(
    'INVALID_OPTION',
    'pool must be a pgloom pool, connection, transaction or withSettings handle, as from createPool()',
  )
}
