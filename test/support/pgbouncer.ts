import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { serverAccount } from '../../src/codegen/postgres-binaries.js'
import { freePort } from '../../src/codegen/scratch-server.js'
import { systemFile } from './system-package.js'

export const pgbouncer = systemFile('pgbouncer', 'pgbouncer')

/** PgBouncer in transaction pooling, with two server connections to the database at `serverUrl`. */
export async function startPgBouncer(serverUrl, databaseOptions = '') {
  const url = new URL(serverUrl)
  const port = await freePort()
  const directory = mkdtempSync('/tmp/pgloom-bouncer-')
  chmodSync(directory, 0o755)
  writeFileSync(join(directory, 'users'), `"${url.username}" "${url.password}"\n`)
  const config = [
    '[databases]',
    `${url.pathname.slice(1)} = host=${url.hostname} port=${url.port} ${databaseOptions}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = scram-sha-256',
    `auth_file = ${join(directory, 'users')}`,
    `admin_users = ${url.username}`,
    'pool_mode = transaction',
    'default_pool_size = 2',
    'server_round_robin = 1',
  ]
  writeFileSync(join(directory, 'pgbouncer.ini'), config.join('\n'))

  const child = spawn(pgbouncer, [join(directory, 'pgbouncer.ini')], {
    ...serverAccount(),
    stdio: ['ignore', 'ignore', 'pipe'],
  })
  const exited = once(child, 'exit')
  await new Promise((resolve, reject) => {
    let log = ''
    child.stderr.on('data', (chunk) => {
      log += chunk
      if (log.includes('process up')) resolve(undefined)
    })
    exited.then(() => reject(new Error(`PgBouncer did not start:\n${log}`)))
  })
  url.port = String(port)
  return {
    url: url.href,
    async stop() {
      child.kill('SIGKILL')
      await exited
      rmSync(directory, { recursive: true })
    },
  }
}
