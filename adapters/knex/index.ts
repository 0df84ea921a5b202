import createKnex, { type Knex } from 'knex'
import { Client, checkConfig, type PgloomKnexConfig } from './client.js'

import './builders.js'

export type { PgloomKnexConfig }

/** The `client` of a knexfile, for tools that call Knex themselves: `{ client: PgloomClient, pool }`. */
export const PgloomClient = Client as unknown as typeof Knex.Client

/**
 * A Knex on a pgloom pool, connection or transaction.
 *
 * @example
 * const db = knex({ pool })
 * const books = await db('book').where({ author_id: 7 })
 */
// biome-ignore lint/suspicious/noExplicitAny: these are the defaults of Knex's own function
export function knex<Row extends {} = any, Result = unknown[]>(
  config: PgloomKnexConfig = {},
): Knex<Row, Result> {
  checkConfig(config)
  return createKnex<Row, Result>({ ...(config as Knex.Config), client: PgloomClient })
}
