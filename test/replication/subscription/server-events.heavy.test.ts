// What takes a server of its own: restarts, promotion and other settings.

import { execFileSync } from 'node:child_process'
import { renameSync, rmSync } from 'node:fs'
import { afterAll, describe, expect, onTestFinished, test } from 'vitest'
import { certificateFactory, openssl } from '../../connect/certificates.js'
import { sharedServer } from '../../support/database.js'
import { startServer } from '../../support/server.js'
import {
  adminOf,
  eventually,
  ids,
  otherSession,
  published,
  replicationConnection,
  warnings,
} from '../fixture.js'
import { startSeverableProxy } from './severable-proxy.js'

const server = await startServer({ wal_level: 'logical', max_replication_slots: 3 })
afterAll(() => server.remove())
const certificates = certificateFactory()
const admin = adminOf(server.url)
const database = { url: server.url, admin }
const majorVersion = Math.floor((await admin('show server_version_num'))[0].server_version_num / 10_000)
const failure = (code, advice) => ({ code, message: expect.stringContaining(advice) })

async function restartWith(settings) {
  await server.stop()
  server.configure(settings)
  await server.start()
}

/** Starts the stopped server as a standby and promotes it, which begins a new timeline. */
async function promote() {
  server.writeFile('data/standby.signal', '')
  await server.start()
  await admin('select pg_promote()')
}

test.runIf(openssl)('a snapshot and its stream pass over verified TLS', async () => {
  const { cert, key } = certificates.issue('server', { names: 'IP:127.0.0.1' })
  server.configure({
    ssl: 'on',
    ssl_cert_file: server.writeFile('server.crt', cert),
    ssl_key_file: server.writeFile('server.key', key),
  })
  await admin('select pg_reload_conf()')
  await eventually(async () => expect(await admin('show ssl')).toEqual([{ ssl: 'on' }]))
  const { table, open, insert } = await published(database)
  await insert(1)
  const url = `${server.url}?sslmode=verify-full&sslrootcert=${certificates.path('server.crt')}`
  const changes = await open({ url, snapshot: true, applicationName: table })
  const links = 'select ssl from pg_stat_ssl join pg_stat_activity using (pid) where application_name = $1'
  expect(await admin(links, [table])).toEqual([{ ssl: true }, { ssl: true }])
  await insert(2)
  expect([ids(await changes.transaction()), ids(await changes.transaction())]).toEqual([[1], [2]])
})

describe('while a commit waits for a synchronous standby', () => {
  /** Commits a new type and a value of it. Only that session waits for the standby. */
  async function commitNewType(table, standbyName) {
    await admin("alter system set synchronous_commit = 'local'")
    await admin(`alter system set synchronous_standby_names = '${standbyName}'`)
    onTestFinished(async () => {
      await admin('alter system reset all')
      await admin('select pg_reload_conf()')
    })
    await admin('select pg_reload_conf()')
    // The checkpointer is what tells the other processes that standbys are named.
    await admin('checkpoint')
    const session = await otherSession(server.url)
    const committed = session.query(`set synchronous_commit = on;
      create domain ${table}_flag as bool; alter table ${table} add flags ${table}_flag[];
      insert into ${table} (id, flags) values (1, '{f}')`)
    return { committed, stopWaiting: () => admin('select pg_cancel_backend($1)', [session.processID]) }
  }

  test('a type that it makes is waited for, and not taken for a dropped one', async () => {
    const { table, open } = await published(database)
    const warned = warnings()
    let looks = 0
    const queryEnd = (sql) => void (/pg_locks|typtype/.test(sql) && looks++)
    const changes = await open({ tracer: { queryStart: ({ sql }) => sql, queryEnd } })
    const { committed, stopWaiting } = await commitNewType(table, 'absent')
    const transaction = changes.transaction()
    await eventually(() => expect(looks).toBeGreaterThan(1))
    await stopWaiting()
    await committed
    expect((await transaction)[1].row.flags).toEqual([false])
    expect(warned).toEqual([])
  })

  test('a subscription that is that standby does not wait for itself', async () => {
    const { table, open } = await published(database)
    warnings()
    const changes = await open({ applicationName: table })
    const { committed } = await commitNewType(table, table)
    changes.ack((await changes.transaction()).lsn)
    expect((await committed).at(-1).rowCount).toBe(1)
  })
})

test('a shutdown does not wait for an acknowledgement, nor count as one', async () => {
  const { open, insert } = await published(database)
  const changes = await open()
  await insert(1)
  await changes.transaction()
  await restartWith({})
  await insert(2)
  expect(ids(await changes.transaction())).toEqual([2])
  await changes.close()
  expect(ids(await (await open()).transaction())).toEqual([1])
})

test('a shutdown does not wait for a consumer that has stopped reading', async () => {
  const { table, open } = await published(database)
  const changes = await open({ options: '-c wal_sender_timeout=2s' })
  await admin(`insert into ${table} select g, repeat('x', 1000) from generate_series(1, 20000) g`)
  await changes.event()
  await restartWith({})
  const events = await changes.transaction()
  expect(events.at(-20_002).kind).toBe('begin')
})

test('a promotion is followed, and shows in the timeline history', async () => {
  const { open, insert } = await published(database)
  const changes = await open()
  await insert(1)
  await changes.transaction()
  await server.stop()
  await promote()
  await insert(2)
  expect(ids(await changes.transaction())).toEqual([2])
  const connection = await replicationConnection(server.url)
  const { timeline } = await connection.identifySystem()
  expect(await connection.timelineHistory(timeline)).toEqual({
    fileName: `0000000${timeline}.history`,
    content: expect.stringMatching(new RegExp(`^${timeline - 1}\\t\\w+/\\w+\\t`, 'm')),
  })
})

test('a failover that lost delivered changes is an error, since going on would skip new ones', async () => {
  const { table, open, insert } = await published(database)
  const changes = await open()
  const copy = `${server.directory}/lagging`
  await server.stop()
  execFileSync('cp', ['-a', server.dataDirectory, copy])
  await server.start()
  await insert(...Array.from({ length: 100 }, (_, id) => id))
  await changes.transaction()
  await server.stop()
  rmSync(server.dataDirectory, { recursive: true })
  renameSync(copy, server.dataDirectory)
  await promote()
  await insert(1)
  await admin(`insert into ${table} select generate_series(2, 1000)`)
  await expect(changes.event()).rejects.toMatchObject(failure('SERVER_CHANGED', 'already delivered'))
})

test('another cluster at the same address is an error', async () => {
  const { open } = await published(database)
  const proxy = await startSeverableProxy(server.url)
  let password = server.password
  const changes = await open({ url: proxy.url, password: () => password })
  proxy.redirect(sharedServer.url)
  password = new URL(sharedServer.url).password
  await admin('select pg_terminate_backend(pid) from pg_stat_replication')
  await expect(changes.event()).rejects.toMatchObject(failure('SERVER_CHANGED', 'another cluster'))
})

// An open transaction would hold up the making of every slot on a shared server.
test('a slot in use, in a snapshot or being made is refused, and its holder left alone', async () => {
  const [streaming, reading, making] = [
    await published(database),
    await published(database),
    await published(database),
  ]
  await streaming.open()
  await reading.open({ snapshot: true })
  const { active_pid } = await streaming.state()
  const writer = await otherSession(server.url)
  await writer.query('begin; select txid_current()')
  const made = making.open()
  await eventually(async () => expect(await making.state()).toBeDefined())
  await Promise.all([
    expect(streaming.open()).rejects.toMatchObject(failure('SLOT_IN_USE', String(active_pid))),
    expect(reading.open({ snapshot: true })).rejects.toMatchObject(failure('SLOT_IN_USE', 'snapshot')),
    expect(making.open()).rejects.toMatchObject(failure('SLOT_IN_USE', 'still being made')),
  ])
  await writer.query('commit')
  await made
  expect(await streaming.state()).toMatchObject({ active_pid })
})

test('too few free slots are reported before a snapshot is read', async () => {
  for (const _ of [1, 2]) await (await published(database)).open()
  const { open } = await published(database)
  await expect(open({ snapshot: true })).rejects.toMatchObject(failure('SLOT_LIMIT', 'two free'))
  await open()
  await expect((await published(database)).open()).rejects.toMatchObject(
    failure('SLOT_LIMIT', 'max_replication_slots'),
  )
})

test('an invalidated slot is an error that says how to start afresh', async () => {
  const { open, insert, state } = await published(database)
  const changes = await open()
  await insert(0)
  await changes.transaction()
  await admin('alter system set max_slot_wal_keep_size = 0')
  await admin('select pg_reload_conf()')
  onTestFinished(() => admin('alter system reset max_slot_wal_keep_size'))
  await eventually(async () => {
    await admin('select txid_current(), pg_switch_wal()')
    await admin('checkpoint')
    expect(await state()).toMatchObject({ wal_status: 'lost' })
  })
  const expected = failure('SLOT_INVALIDATED', 'pg_drop_replication_slot')
  await expect(changes.event()).rejects.toMatchObject(expected)
  await expect(open()).rejects.toMatchObject(expected)
})

test.for([{ wal_level: 'replica' }, { wal_level: 'minimal', max_wal_senders: 0 }])(
  'wal_level $wal_level is an error that says how to change it',
  async (settings, { skip }) => {
    skip(majorVersion >= 19 && settings.wal_level === 'replica', 'a logical slot raises the level by itself')
    await restartWith(settings)
    const { open } = await published(database)
    await expect(open()).rejects.toMatchObject(failure('WAL_LEVEL_NOT_LOGICAL', "SET wal_level = 'logical'"))
  },
)
