import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { createPool } from 'pgloom'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { testDatabase } from '../support/database.js'
import { failureOf, gate, messageLog, stopClock, testPool, until, untilWaiting } from '../support/handles.js'
import { startProxy } from '../support/proxy.js'

const { url, admin } = await testDatabase()

// A batch never shares, so the pool has no reason to look its function up.
const pidOf = async (db) => (await db.batch(['select pg_backend_pid() as pid']))[0].rows[0].pid
/** Moves the pool's clock on, without touching timers. */
const skipAhead = (ms) => {
  const now = performance.now.bind(performance)
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now() + ms)
  onTestFinished(() => spy.mockRestore())
}

describe('pings', () => {
  test.each([
    ['by default a connection is pinged after a second of idling', undefined, true],
    ['with shouldPing false none is ever sent', () => false, false],
  ])('%s', async (_, shouldPing, pings) => {
    const clock = stopClock()
    const { wireTrace, sent } = messageLog()
    const pool = testPool(url, { max: 1, wireTrace, shouldPing })
    await pidOf(pool)
    await pidOf(pool)
    expect(sent()).not.toContain('Query')
    clock.ms += 1500
    await pidOf(pool)
    expect(sent().includes('Query')).toBe(pings)
  })

  test.each([() => true, async () => true])(
    'shouldPing decides whether, and ping decides how',
    async (decide) => {
      const shouldPing = vi.fn(decide)
      const ping = vi.fn((connection) => connection.query('select 1'))
      const pool = testPool(url, { max: 1, shouldPing, ping })
      const pid = await pidOf(pool)
      expect([await pidOf(pool), await pidOf(pool)]).toEqual([pid, pid])
      expect(ping).toHaveBeenCalledTimes(2)
      const [{ connection, idleMs }] = shouldPing.mock.lastCall
      expect([connection.processId, idleMs >= 0]).toEqual([pid, true])
      await expect(connection.query('select 1')).rejects.toMatchObject({ code: 'CONNECTION_RELEASED' })
    },
  )

  test('a ping that throws replaces the connection, unseen by the caller', async () => {
    const pool = testPool(url, {
      max: 1,
      shouldPing: () => true,
      ping: () => Promise.reject(new Error('unfit')),
    })
    expect(await pidOf(pool)).not.toBe(await pidOf(pool))
  })

  test('connections that have gone silent are all replaced, without each costing a deadline', async () => {
    const proxy = await startProxy(url)
    const pool = testPool(proxy.url, { min: 6, max: 6, shouldPing: () => true, pingTimeoutMs: 300 })
    await until(() => pool.stats().idle === 6)
    proxy.stall()
    const dead = [...proxy.links]
    const writes = dead.map(({ sent }) => sent.length)
    expect(await pidOf(pool)).toBeGreaterThan(0)
    expect(dead.map(({ sent }) => sent.length)).toEqual(writes.map((count) => count + 1))
    await until(() => dead.every(({ closed }) => closed))
  })
})

describe('afterConnect', () => {
  test('is awaited before any use', async () => {
    const pool = testPool(url, {
      max: 3,
      afterConnect: (connection) => connection.query("set application_name = 'ready'"),
    })
    const names = await Promise.all(Array.from({ length: 9 }, () => pool.queryOne('show application_name')))
    expect(names).toEqual(new Array(9).fill({ application_name: 'ready' }))
  })

  test('that throws closes the connection, and the caller gets that error', async () => {
    const error = new Error('not today')
    const afterConnect = vi.fn().mockRejectedValueOnce(error)
    const pool = testPool(url, { afterConnect })
    await expect(pool.query('select 1')).rejects.toBe(error)
    await until(() => pool.stats().total === 0)
    expect(await pidOf(pool)).not.toBe(afterConnect.mock.calls[0][0].processId)
  })

  test('that leaves a transaction open is an error', async () => {
    const pool = testPool(url, { afterConnect: (connection) => connection.query('begin') })
    await expect(pool.query('select 1')).rejects.toMatchObject({ code: 'TRANSACTION_LEFT_OPEN' })
  })

  test('that never ends does not keep its slot', async () => {
    const pool = testPool(url, {
      max: 1,
      acquireTimeoutMs: 1000,
      afterConnect: vi.fn().mockReturnValueOnce(gate()),
    })
    await expect(pool.query('select 1')).rejects.toMatchObject({ code: 'ACQUIRE_TIMEOUT' })
    await until(() => pool.stats().total === 0)
    expect(await pidOf(pool)).toBeGreaterThan(0)
  })
})

describe('size', () => {
  test('a pool opens min connections, grows to max, and shrinks back when they idle', async () => {
    const pool = testPool(url, { min: 2, max: 4, idleTimeoutMs: 20 })
    await until(() => pool.stats().idle === 2)
    const held = await Promise.all([1, 2, 3, 4].map(() => pool.acquire()))
    const waiter = pool.query('select 1')
    expect(pool.stats()).toEqual({ min: 2, max: 4, total: 4, idle: 0, busy: 4, connecting: 0, waiting: 1 })
    for (const connection of held) connection.release()
    await waiter
    await until(() => pool.stats().total === 2)
    expect(pool.stats().idle).toBe(2)
  })

  test('connections are replaced at the end of their life, also under a steady load of shared reads', async () => {
    const afterConnect = vi.fn()
    const pool = testPool(url, { max: 1, maxLifetimeMs: 50, afterConnect })
    const reader = async () => {
      while (afterConnect.mock.calls.length < 3)
        expect(await pool.queryOne('select 1 as one')).toEqual({ one: 1 })
    }
    await Promise.all([reader(), reader(), reader()])
  })

  test('a connection past its life is left with its holder until released', async () => {
    const pool = testPool(url, { max: 1 })
    const connection = await pool.acquire()
    skipAhead(3_600_001)
    const pid = await pidOf(connection)
    connection.release()
    expect(await pidOf(pool)).not.toBe(pid)
  })

  test('lifetimes are spread over the last tenth, so that connections do not all go at once', async () => {
    const pool = testPool(url, { max: 2, shouldPing: () => false })
    const random = vi.spyOn(Math, 'random')
    onTestFinished(() => random.mockRestore())
    random.mockReturnValue(0)
    const longLived = await pool.acquire()
    random.mockReturnValue(0.99)
    const shortLived = await pool.acquire()
    skipAhead(3_600_000 * 0.95)
    longLived.release()
    shortLived.release()
    expect(await pidOf(pool)).toBe(longLived.processId)
  })
})

describe('waiting', () => {
  test("ends at acquireTimeoutMs with an error that shows the pool's state", async () => {
    const pool = testPool(url, { min: 1, max: 1, acquireTimeoutMs: 1000 })
    await until(() => pool.stats().idle === 1)
    const held = await pool.acquire()
    const [error] = await Promise.all([failureOf(pool.query('select 1')), failureOf(pool.acquire())])
    expect(error).toMatchObject({ code: 'ACQUIRE_TIMEOUT', safeToRetry: true })
    expect(error.message).toContain('max 1, busy 1, idle 0, connecting 0, waiting 2')
    held.release()
    expect(await pidOf(pool)).toBe(held.processId)
  })

  test('is served in order, whatever each caller wants', async () => {
    const pool = testPool(url, { max: 1 })
    await pool.query('create temp table turn (id serial, caller int)')
    const note = (db, caller) => db.query('insert into turn (caller) values ($1)', [caller])
    const ways = [
      (n) => note(pool, n),
      (n) => pool.transaction((tx) => note(tx, n)),
      (n) => pool.withConnection((c) => note(c, n)),
    ]
    const callers = Array.from({ length: 60 }, (_, n) => n)
    await Promise.all(callers.map((n) => ways[n % 3](n)))
    expect(
      (await pool.query('select caller from turn order by id')).rows.map(({ caller }) => caller),
    ).toEqual(callers)
  })

  test('a stream of reads does not starve a transaction', async () => {
    const pool = testPool(url, { max: 2 })
    let reads = 0
    let stop = false
    const readers = Array.from({ length: 64 }, async () => {
      for (; !stop; reads++) await pool.query('select 1')
    })
    await until(() => reads > 1000)
    const before = reads
    const readsMeanwhile = await pool.transaction(() => reads - before)
    stop = true
    await Promise.all(readers)
    expect(readsMeanwhile).toBeLessThanOrEqual(64)
  })
})

describe('end', () => {
  test('lets running and waiting calls finish, and refuses new ones', async () => {
    const pool = createPool(url, { max: 2 })
    const calls = Array.from({ length: 10 }, () => pool.transaction((tx) => pidOf(tx)))
    const ended = pool.end()
    await expect(pool.query('select 1')).rejects.toMatchObject({ code: 'POOL_ENDED' })
    await expect(pool.listen('a', () => {})).rejects.toMatchObject({ code: 'POOL_ENDED' })
    expect(new Set(await Promise.all(calls)).size).toBeLessThanOrEqual(2)
    await Promise.all([ended, pool.end()])
    expect(pool.stats().total).toBe(0)
  })

  test('closes by force at its deadline, and settles every promise', async () => {
    const pool = createPool(url, { max: 4 })
    const rows = pool.stream('select generate_series(1, 1e6)')
    await rows.next()
    const held = await pool.acquire()
    const calls = [
      pool.query('select pg_sleep(5)'),
      pool.transaction(() => gate()),
      pool.query('select 1'),
    ].map(failureOf)
    await untilWaiting(admin, 'PgSleep')
    await pool.end({ timeoutMs: 10 })
    calls.push(failureOf(rows.next()), failureOf(held.query('select 1')))
    expect((await Promise.all(calls)).map(({ code }) => code)).toEqual(new Array(5).fill('POOL_ENDED'))
  })

  test('does not wait for a connection that is still being opened', async () => {
    const proxy = await startProxy(url)
    proxy.onLink = (link) => link.stall()
    const pool = createPool(proxy.url, { min: 2 })
    await until(() => proxy.links.length === 2)
    await pool.end({ timeoutMs: 60_000 })
    await until(() => proxy.links.every(({ closed }) => closed))
  })

  test('lets the process exit', async () => {
    const program = `
      import { createPool } from 'pgloom'
      const hour = 3_600_000
      const pool = createPool(process.argv[1], { min: 1, max: 2, acquireTimeoutMs: hour, listenHeartbeatMs: hour })
      await pool.listen('news', () => {})
      await Promise.all(Array.from({ length: 9 }, () => pool.query('select 1', [], { timeoutMs: hour })))
      await pool.end({ timeoutMs: hour })
      console.log('ended')`
    const { stdout } = await promisify(execFile)(
      process.execPath,
      ['--input-type=module', '-e', program, url],
      { timeout: 20_000 },
    )
    expect(stdout).toBe('ended\n')
  })
})

test('a shouldPing that uses the pool does no harm', async () => {
  let inner: Promise<number> | undefined
  const shouldPing = vi.fn(() => false)
  const pool = testPool(url, { max: 1, shouldPing })
  const pid = await pidOf(pool)
  shouldPing.mockImplementationOnce(() => {
    inner = pidOf(pool)
    return true
  })
  expect([await pidOf(pool), await inner]).toEqual([pid, pid])
})

test('a backend that is killed during afterConnect is replaced, unseen by the caller', async () => {
  const die = (connection) => connection.query('select pg_terminate_backend(pg_backend_pid())')
  const afterConnect = vi.fn().mockImplementationOnce(die)
  expect(await pidOf(testPool(url, { afterConnect }))).toBe(afterConnect.mock.calls[1][0].processId)
})
