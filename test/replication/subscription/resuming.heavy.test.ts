import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { startProxy } from '../../support/proxy.js'
import { eventually, ids, kinds, published } from '../fixture.js'
import { startSeverableProxy } from './severable-proxy.js'

const database = await testDatabase()
const { url, admin } = database
const wideRows = (table, count) =>
  `insert into ${table} select g, repeat('x', 1000) from generate_series(1, ${count}) g`

describe('after a lost connection', () => {
  test('a delivered transaction is not repeated, yet stays in the slot until it is acknowledged', async () => {
    const { open, insert, state } = await published(database)
    const retries = []
    const changes = await open({ onRetry: ({ error, attempt }) => void retries.push([error.code, attempt]) })
    await insert(1)
    await changes.transaction()
    await admin('select pg_terminate_backend($1, 5000)', [(await state()).active_pid])
    await insert(2)
    expect(ids(await changes.transaction())).toEqual([2])
    expect(retries).toEqual([['57P01', 1]])
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([1])
  })

  test('a transaction that was cut starts again at its begin', async () => {
    const { table, open } = await published(database)
    const proxy = await startProxy(url)
    const changes = await open({ url: proxy.url })
    await admin(wideRows(table, 5000))
    const begin = await changes.event()
    proxy.cut()
    const events = await changes.transaction()
    const again = events.slice(kinds(events).indexOf('begin'))
    expect(again[0]).toEqual(begin)
    expect(ids(again)).toEqual(Array.from({ length: 5000 }, (_, index) => index + 1))
  })

  test('that went silent, the walsender that still holds the slot is ended', async () => {
    const { open, insert, state } = await published(database)
    const proxy = await startSeverableProxy(url)
    const errors = []
    const changes = await open({
      url: proxy.url,
      silenceTimeoutMs: 600,
      onRetry: ({ error }) => void errors.push(error),
    })
    const { active_pid: holder } = await state()
    proxy.sever()
    await insert(1)
    expect(ids(await changes.transaction())).toEqual([1])
    expect(errors[0].message).toMatch(/sent nothing/)
    expect((await state()).active_pid).not.toBe(holder)
  })

  test('a password function that fails is asked again', async () => {
    const { open, insert } = await published(database)
    const proxy = await startProxy(url)
    let logins = 0
    const password = () => (++logins === 2 ? Promise.reject(new Error('503')) : new URL(url).password)
    const codes = []
    const changes = await open({
      url: proxy.url,
      password,
      onRetry: ({ error }) => void codes.push(error.code),
    })
    proxy.cut()
    await insert(1)
    expect(ids(await changes.transaction())).toEqual([1])
    expect(codes).toEqual(['CONNECTION_LOST', 'PASSWORD_FUNCTION_FAILED'])
  })

  test('the next host of the URL takes over, and side connections follow', async () => {
    const { table, open, insert } = await published(database)
    const [first, second] = [await startProxy(url), await startProxy(url)]
    const { host } = new URL(first.url)
    const changes = await open({ url: first.url.replace(host, `${host},${new URL(second.url).host}`) })
    expect(second.links).toEqual([])
    first.onLink = (link) => link.cut()
    first.cut()
    await admin(`create domain ${table}_n as int; alter table ${table} add n ${table}_n default 5`)
    await insert(1)
    expect((await changes.transaction())[1].row).toEqual({ id: 1, title: null, n: 5 })
    expect([first.links.length, second.links.length]).toEqual([2, 2])
  })

  test('attempts go on while the server is away, until onRetry throws or close is called', async () => {
    const proxy = await startProxy(url)
    const giveUp = new Error('enough')
    let attempts = 0
    const impatient = await (await published(database)).open({
      url: proxy.url,
      onRetry: ({ attempt }) => (attempt < 3 ? undefined : Promise.reject(giveUp)),
    })
    const patient = await (await published(database)).open({ url: proxy.url, onRetry: () => void attempts++ })
    proxy.onLink = (link) => link.cut()
    proxy.cut()
    const waiting = patient.event()
    await expect(impatient.event()).rejects.toBe(giveUp)
    await eventually(() => expect(attempts).toBeGreaterThan(3))
    await patient.close()
    expect(await waiting).toBeUndefined()
  })

  test.each([
    ['dropped is not made again', 'SLOT_MISSING', (slot) => `select pg_drop_replication_slot('${slot}')`],
    [
      'advanced by another is refused',
      'SLOT_MOVED',
      (slot) => `select pg_replication_slot_advance('${slot}', pg_current_wal_lsn())`,
    ],
    [
      'made anew by another is refused',
      'SLOT_MOVED',
      (slot) =>
        `select pg_drop_replication_slot('${slot}'), pg_create_logical_replication_slot('${slot}', 'pgoutput')`,
    ],
  ])('a slot that was %s', async (_, code, sql) => {
    const { slot, open, insert, state } = await published(database)
    const changes = await open()
    await admin('select pg_terminate_backend($1, 5000)', [(await state()).active_pid])
    await insert(1)
    await admin(sql(slot))
    await expect(changes.event()).rejects.toMatchObject({
      code,
      message: expect.stringContaining('snapshot: true'),
    })
    expect((await state()) === undefined).toBe(code === 'SLOT_MISSING')
  })
})

describe('a slow consumer', () => {
  const timeout = { options: '-c wal_sender_timeout=800ms' }
  const sender = async (slot) => {
    const sql = `select pid, wait_event, reply_time from pg_stat_replication join pg_stat_activity using (pid)
      join pg_replication_slots on pid = active_pid where slot_name = $1`
    return (await admin(sql, [slot]))[0]
  }

  test('holds the server back, and outlasts wal_sender_timeout', async () => {
    const { table, slot, open } = await published(database)
    const errors = []
    const changes = await open({
      ...timeout,
      silenceTimeoutMs: 800,
      onRetry: ({ error }) => void errors.push(error),
    })
    await admin(wideRows(table, 30_000))
    await changes.event()
    const blocked = { wait_event: expect.stringMatching(/^WalSenderWriteData$/i) }
    await eventually(async () => expect(await sender(slot)).toMatchObject(blocked))
    const since = Date.now()
    await eventually(async () => expect((await sender(slot)).reply_time - since).toBeGreaterThan(1200))
    expect(await sender(slot)).toMatchObject(blocked)
    expect(await changes.transaction()).toHaveLength(30_001)
    expect(errors).toEqual([])
  })

  test('that never waits for anything still lets the heartbeat out', async () => {
    const { open, insert, state } = await published(database)
    const changes = await open(timeout)
    const { active_pid } = await state()
    await insert(...Array.from({ length: 60 }, (_, index) => index))
    while ((await changes.event()).kind !== 'commit')
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20)
    expect(await state()).toMatchObject({ active_pid })
  })
})
