import type { DatabaseConnection } from 'kysely'
import { type Connection, PgloomError, type Pool, type Transaction } from 'pgloom'

export type Client = Pool | Connection | Transaction

/** Kysely 0.29 passes the signal of the call that needs a connection. */
export interface Abortable {
  readonly signal?: AbortSignal | undefined
}

type ConnectionHook = (connection: DatabaseConnection, options?: Abortable) => unknown

export interface PgloomDialectConfig {
  /**
   * A pool, a connection or a transaction, or a function that gives one at the first query.
   * Without it Kysely only builds queries, for `pool.query(builder)`.
   */
  pool?: Client | ((options?: Abortable) => Client | Promise<Client>)
  /** Awaited before Kysely's first statement on each connection. With it, no query shares a connection. */
  onCreateConnection?: ConnectionHook
  /** Awaited each time that Kysely takes a connection. With it, no query shares a connection. */
  onReserveConnection?: ConnectionHook
}

/** `cursor` and `controlClient` are options of Kysely's own dialect that pgloom has no need of. */
const OPTIONS = ['pool', 'onCreateConnection', 'onReserveConnection', 'cursor', 'controlClient']

const invalid = (problem: string) => new PgloomError('INVALID_OPTION', `PgloomDialect: ${problem}`)

export function checkConfig(config: PgloomDialectConfig): void {
  if (typeof config !== 'object' || config === null || 'query' in config) {
    throw invalid('the argument must be an object such as { pool }')
  }
  const unknown = Object.keys(config).find((name) => !OPTIONS.includes(name))
  if (unknown)
    throw invalid(`there is no option ${unknown}; a pool, connection or transaction goes in \`pool\``)
  for (const name of ['onCreateConnection', 'onReserveConnection'] as const) {
    if (config[name] !== undefined && typeof config[name] !== 'function') {
      throw invalid(`${name} must be a function`)
    }
  }
  if (config.pool !== undefined && typeof config.pool !== 'function') checkClient(config.pool)
}

export function checkClient(client: Client): Client {
  if (typeof client?.queryOne === 'function' && typeof client.begin === 'function') return client
  throw invalid(
    client instanceof Promise
      ? '`pool` is a promise; await it first'
      : "`pool` must be a pool, connection or transaction of pgloom's; make one with createPool() from 'pgloom'",
  )
}
