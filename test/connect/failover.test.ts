import { execFileSync } from 'node:child_process'
import { rmSync } from 'node:fs'
import { afterAll, expect, onTestFinished, test, vi } from 'vitest'
import { createPool } from '../../src/index.js'
import { createServer } from '../support/server.js'
import { failure, open, until } from './probe.js'

// A copy of a cleanly stopped cluster is as good as a base backup.
const [primary, standby] = await Promise.all([createServer(), createServer()])
afterAll(() => Promise.all([primary.remove(), standby.remove()]))
rmSync(standby.dataDirectory, { recursive: true })
execFileSync('cp', ['-a', primary.dataDirectory, standby.dataDirectory])
standby.configure({
  port: standby.port,
  unix_socket_directories: standby.directory,
  primary_conninfo: primary.url,
})
standby.writeFile('data/standby.signal', '')
await primary.start()
await standby.start()

const urlOf = (...servers) =>
  `postgres://postgres:${primary.password}@${servers.map(({ port }) => `127.0.0.1:${port}`)}/postgres`

test.each([
  ['read-write', primary],
  ['primary', primary],
  ['read-only', standby],
  ['standby', standby],
  ['prefer-standby', standby],
])('target_session_attrs=%s finds its server in either order', async (target, wanted) => {
  for (const url of [urlOf(primary, standby), urlOf(standby, primary)]) {
    expect((await open(`${url}?target_session_attrs=${target}`)).server.port).toBe(wanted.port)
  }
})

test('a primary that is read-only by default is a primary, but not read-write', async () => {
  const options = '-c default_transaction_read_only=on'
  const url = urlOf(standby, primary)
  expect((await open(url, { options, targetSessionAttrs: 'primary' })).server.port).toBe(primary.port)
  const error = await failure(open(url, { options, targetSessionAttrs: 'read-write' }))
  expect(error).toMatchObject({ code: 'CONNECT_FAILED', message: expect.stringContaining('is read-only') })
})

test('a read pool lands on the standby, and the write pool carries on after a promotion', async () => {
  const writes = createPool(urlOf(primary, standby), { targetSessionAttrs: 'read-write' })
  const reads = createPool(urlOf(primary, standby), { targetSessionAttrs: 'prefer-standby' })
  onTestFinished(() => Promise.all([writes.end(), reads.end()]).then(() => {}))
  const insert = (id) =>
    writes.queryOne('insert into note values ($1) returning inet_server_port() as port', [id])
  const read = () =>
    reads.queryOne('select array_agg(id order by id) as ids, inet_server_port() as port from note')

  await writes.query('create table note (id int)')
  expect(await insert(1)).toEqual({ port: primary.port })
  await vi.waitFor(async () => expect(await read()).toEqual({ ids: [1], port: standby.port }), {
    timeout: 20_000,
  })

  await primary.stop()
  await until(() => writes.stats().total).toBe(0)
  await standby.run('pg_ctl', ['promote', '-D', standby.dataDirectory])

  expect(await insert(2)).toEqual({ port: standby.port })
  expect(await read()).toEqual({ ids: [1, 2], port: standby.port })
  expect((await open(urlOf(primary, standby), { targetSessionAttrs: 'prefer-standby' })).server.port).toBe(
    standby.port,
  )
})
