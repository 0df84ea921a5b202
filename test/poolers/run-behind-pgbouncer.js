// Runs a command with DATABASE_URL naming a PgBouncer in transaction mode, in front of a throwaway server.
// Fails if the command does, or if it leaves a setting or a prepared statement on the pooler's sessions.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import pg from 'pg'
import { ScratchServer } from '../../dist/src/codegen/scratch-server.js'
import { startPgBouncer } from '../support/pgbouncer-process.js'

const SESSIONS = 3
const [command, ...args] = process.argv.slice(2)
const server = await ScratchServer.start()
// This process reads no log while the command runs.
const quiet = { log_connections: 0, log_disconnections: 0 }
const bouncer = await startPgBouncer(server.url, '', { default_pool_size: SESSIONS, ...quiet })

/** Holds every server session at once, so that all are open, and gives what has been left on them. */
async function leftovers() {
  const clients = Array.from({ length: SESSIONS }, () => new pg.Client(bouncer.url))
  const found = []
  for (const client of clients) {
    await client.connect()
    await client.query('begin')
    const { rows } = await client.query(`
      select name from pg_settings where source = 'session' and setting <> reset_val
        and name not in ('application_name', 'client_encoding')
      union all select name from pg_prepared_statements`)
    found.push(...rows.map(({ name }) => name))
  }
  for (const client of clients) await client.query('commit').finally(() => client.end())
  return found
}

try {
  await leftovers()
  const env = { ...process.env, DATABASE_URL: bouncer.url }
  assert.equal(spawnSync(command, args, { env, stdio: 'inherit', timeout: 150_000 }).status, 0)
  assert.deepEqual(await leftovers(), [], 'nothing stays on the server sessions')
} finally {
  await bouncer.stop()
  await server.remove()
}
