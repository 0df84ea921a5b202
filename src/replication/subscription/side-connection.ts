import { ClientContext } from '../../client/client-options.js'
import { connectionOver } from '../../client/connect.js'
import type { Connection, Queryable } from '../../client/queryable.js'
import { Session } from '../../client/session/session.js'
import type { Settings } from '../../connect/settings.js'
import type { ServerInfo } from '../../tracing/tracer.js'
import type { Plan } from './subscribe-options.js'

/**
 * For every session of a subscription, whatever the server, database or role says. The text forms must be
 * exact and readable, and warnings must come. No timeout may end a long snapshot, while a consumer whose
 * machine has gone must lose its temporary slot soon.
 */
export const SESSION_SETTINGS = `select pg_catalog.set_config(name, value, false) from (values
  ('DateStyle', 'ISO'), ('IntervalStyle', 'postgres'), ('extra_float_digits', '3'), ('bytea_output', 'hex'),
  ('client_min_messages', 'notice'), ('statement_timeout', '0'), ('lock_timeout', '0'),
  ('transaction_timeout', '0'), ('idle_in_transaction_session_timeout', '0'), ('idle_session_timeout', '0'),
  ('tcp_keepalives_idle', '60'), ('tcp_keepalives_interval', '10'), ('tcp_keepalives_count', '6')
) wanted (name, value) where pg_catalog.current_setting(name, true) is not null`

/** Slots need the REPLICATION attribute of the login, and its processes are hidden from a role that it takes on. */
export const AS_LOGIN_ROLE = 'set role none'

const CANCEL_MS = 2000

export interface SideConnection {
  readonly connection: Connection
  /** Closes now. Whatever is running fails as after a lost connection. */
  hangUp(): void
}

/** Runs SQL without arguments, and gives its names, numbers and JSON as text. */
export type TextQuery = (sql: string) => Promise<(string | null)[][]>

/** An ordinary connection to the very host that the replication connection is on. `signal` hangs it up. */
export async function connectBeside(
  plan: Plan,
  server: ServerInfo,
  signal: AbortSignal,
): Promise<SideConnection> {
  const { replication: _, ...startup } = plan.settings.startup
  const hosts = plan.settings.hosts.filter(({ host, port }) => host === server.host && port === server.port)
  const settings: Settings = { ...plan.settings, server, hosts, target: 'any', startup }
  const context = new ClientContext(plan.url, { ...plan.options, types: undefined, statements: 'unnamed' })
  const session = await Session.open(Object.assign(context, { settings }), signal)
  const hangUp = () => {
    signal.removeEventListener('abort', hangUp)
    // A statement that is running, or waits for a lock, would go on without us.
    if (!session.awaitsCaller) session.wire.cancel(AbortSignal.timeout(CANCEL_MS)).catch(() => {})
    void session.end()
  }
  signal.addEventListener('abort', hangUp)
  if (signal.aborted) hangUp()
  return { connection: connectionOver(session), hangUp }
}

export function textQuery(queryable: Queryable): TextQuery {
  return async (sql) => {
    const { rows } = await queryable.query(sql, [], { rowMode: 'array', types: { json: 'string' } })
    return rows.map((row) => row.map((value) => (value === null ? null : String(value))))
  }
}
