import { subscribe } from 'pgloom/replication'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { eventually, ids, reader, warnings } from '../fixture.js'
import { startPrimaryAndStandby } from './standby.js'

const { majorVersion } = await testDatabase()

const failover = true

describe.runIf(majorVersion >= 17)('with a primary and a standby', () => {
  let cluster
  beforeAll(async () => {
    cluster = await startPrimaryAndStandby()
    await cluster.primary.admin(
      'create table book (id int primary key); create publication books for table book',
    )
  })
  afterAll(() => cluster?.remove())

  async function open(url, slot, options = {}) {
    const changes = await subscribe(url, { slot, publications: ['books'], ...options })
    onTestFinished(() => changes.close())
    return Object.assign(changes, reader(changes))
  }

  async function set({ admin }, name, value) {
    await admin(`alter system set ${name} = '${value}'`)
    await admin('select pg_reload_conf()')
    await eventually(async () => expect(await admin(`show ${name}`)).toEqual([{ [name]: value }]))
  }

  test('a subscription passes over the standby, warns of nothing, and gives only what the standby has', async () => {
    const { primary, standby } = cluster
    const warned = warnings()
    const changes = await open(cluster.url, 'held', { failover })
    const [{ pid }] = await standby.admin('select pid from pg_stat_wal_receiver')
    process.kill(pid, 'SIGSTOP')
    let transaction
    try {
      await primary.admin('insert into book values (0)')
      transaction = changes.transaction()
      const waiting = "select from pg_stat_activity where wait_event = 'WaitForStandbyConfirmation'"
      await eventually(async () => expect(await primary.admin(waiting)).toHaveLength(1))
      await eventually(() => expect(changes.stats().bytesBehind).toBeGreaterThan(0))
    } finally {
      process.kill(pid, 'SIGCONT')
    }
    expect(ids(await transaction)).toEqual([0])
    expect(warned).toEqual([])
  })

  test.each([
    ['absent', 'is not a physical slot'],
    ['unused', 'no standby is using'],
  ])('it warns that the standby slot %j would hold up every change', async (name, advice) => {
    const { primary } = cluster
    if (name === 'unused') await primary.admin("select pg_create_physical_replication_slot('unused')")
    await set(primary, 'synchronized_standby_slots', `standby, ${name}`)
    const warned = warnings()
    await (await open(primary.url, 'held', { failover })).close()
    await set(primary, 'synchronized_standby_slots', 'standby')
    expect(warned).toEqual([expect.stringMatching(`"${name}", which ${advice}`)])
  })

  test('after a promotion, subscriptions go on with a failover slot, and refuse to without one', async () => {
    const { primary, standby } = cluster
    warnings()
    const retries = { running: [], restarted: [], plain: [] }
    const counted = (name) => ({ onRetry: ({ error }) => void retries[name].push(error.message) })
    const running = await open(cluster.url, 'running', { failover, ...counted('running') })
    const stopped = await open(primary.url, 'restarted', { failover })
    const primaryFirst = cluster.url.replace(/@(.*),(.*)\//, '@$2,$1/')
    const plain = await open(primaryFirst, 'plain', counted('plain'))
    await Promise.all([cluster.synced('running'), cluster.synced('restarted')])
    await stopped.close()
    await primary.admin('insert into book values (1)')
    expect(ids(await running.transaction())).toEqual([1])
    await primary.server.stop('immediate')

    retries.running.length = 0
    const next = running.transaction()
    const lost = plain
      .transaction()
      .then(plain.transaction)
      .catch((error) => error)
    const restarting = open(standby.url, 'restarted', { createSlot: false, ...counted('restarted') })
    await eventually(() => {
      for (const messages of Object.values(retries)) expect(messages.join()).toContain('is a standby')
    })
    await cluster.promote()
    await standby.admin('insert into book values (2)')

    expect(ids(await next)).toEqual([2])
    const restarted = await restarting
    expect([ids(await restarted.transaction()), ids(await restarted.transaction())]).toEqual([[1], [2]])
    expect(await lost).toMatchObject({ code: 'SLOT_MISSING' })
    await expect(open(standby.url, 'plain', { createSlot: false })).rejects.toMatchObject({
      code: 'SLOT_MISSING',
    })
  })
})

async function start() {
  const cluster = await startPrimaryAndStandby()
  onTestFinished(() => cluster.remove())
  await cluster.primary.admin(
    'create table book (id int primary key); create publication books for table book',
  )
  const open = async (url, options) => {
    const changes = await subscribe(url, { slot: 'books', publications: ['books'], ...options })
    onTestFinished(() => changes.close())
    return Object.assign(changes, reader(changes))
  }
  return { ...cluster, open }
}

test.runIf(majorVersion >= 17)("subscribe warns of a standby's settings that are off", async () => {
  const { primary, standby, open } = await start()
  await standby.server.stop()
  standby.server.configure({ sync_replication_slots: 'off', hot_standby_feedback: 'off' })
  await standby.server.start()
  const streaming = 'select from pg_replication_slots where active and xmin is null and catalog_xmin is null'
  await eventually(async () => expect(await primary.admin(streaming)).toHaveLength(1))
  const warned = warnings()
  await open(primary.url, { failover: true })
  expect(warned).toEqual([expect.stringContaining('turn on hot_standby_feedback and sync_replication_slots')])
})

test.runIf(majorVersion >= 17)('an abort, or onRetry, ends the wait at a standby', async () => {
  const { standby, open } = await start()
  const controller = new AbortController()
  const aborted = open(standby.url, {
    failover: true,
    signal: controller.signal,
    onRetry: () => controller.abort(),
  })
  await expect(aborted).rejects.toMatchObject({ code: 'ABORTED' })
  const warned = warnings()
  const errors = []
  const onRetry = ({ error, attempt }) => errors.push(error) && attempt === 3 && Promise.reject(errors[0])
  await expect(open(standby.url, { failover: true, onRetry })).rejects.toMatchObject({
    code: 'SLOT_ON_STANDBY',
  })
  expect(warned).toEqual([expect.stringContaining('waiting for a primary')])
})

test.runIf(majorVersion >= 17)(
  "a standby's own slot is followed there, and missed when it is dropped",
  async () => {
    const { primary, standby, open } = await start()
    await eventually(() => standby.admin('table book'))
    let opened = false
    const opening = open(standby.url).finally(() => {
      opened = true
    })
    await eventually(async () => {
      await primary.admin('select pg_log_standby_snapshot()')
      expect(opened).toBe(true)
    })
    const changes = await opening
    await primary.admin('insert into book values (1)')
    expect(ids(await changes.transaction())).toEqual([1])
    await standby.admin('select pg_terminate_backend(active_pid, 5000) from pg_replication_slots')
    await standby.admin("select pg_drop_replication_slot('books')")
    await expect(changes.event()).rejects.toMatchObject({ code: 'SLOT_MISSING' })
  },
)

test.runIf(majorVersion >= 17)('createSlot: false at a standby says how to reach the primary', async () => {
  const { primary, url, open } = await start()
  await (await open(primary.url)).close()
  const error = await open(url, { createSlot: false }).catch((error) => error)
  expect(error).toMatchObject({ code: 'SLOT_MISSING', message: expect.stringContaining('is a standby') })
  await open(url, { createSlot: false, targetSessionAttrs: 'primary' })
})

test.runIf(majorVersion >= 17)(
  'after a switchover, the slot that stayed on the former primary is passed over',
  async () => {
    const { primary, standby, url, open, synced, promote } = await start()
    warnings()
    const first = await open(primary.url, { failover: true })
    await synced('books')
    await first.close()
    await primary.server.stop()
    await promote()
    primary.server.writeFile('data/standby.signal', '')
    primary.server.configure({
      synchronized_standby_slots: '',
      primary_conninfo: `host=127.0.0.1 port=${standby.server.port} user=postgres password=${primary.server.password}`,
    })
    await primary.server.start()

    const formerFirst = url.replace(/@(.*),(.*)\//, '@$2,$1/')
    const changes = await open(formerFirst, { createSlot: false })
    expect(await standby.admin('select active from pg_replication_slots')).toEqual([{ active: true }])
    await standby.admin('insert into book values (1)')
    expect(ids(await changes.transaction())).toEqual([1])
  },
)
