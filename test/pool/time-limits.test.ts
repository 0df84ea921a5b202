import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import {
  failureOf,
  gate,
  heat,
  testConnection,
  testPool,
  times,
  until,
  untilWaiting,
} from '../support/handles.js'
import { startProxy } from '../support/proxy.js'

const { url, admin, name: database } = await testDatabase()
await admin(`create table entry (id int);
  create function dawdle() returns trigger language plpgsql as 'begin perform pg_sleep(60); return null; end';
  create table slow_commit (id int);
  create constraint trigger dawdle after insert on slow_commit initially deferred for each row execute function dawdle()`)

const LIMITS = { timeoutMs: 400, cancelTimeoutMs: 200 }
const TIMED_OUT = { code: 'QUERY_TIMEOUT' }
const SLEEP = 'select pg_sleep(60)'
const freeze = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)

describe("a pool's timeoutMs", () => {
  test('limits every kind of call, and the statement stops on the server', async () => {
    const pool = testPool(url, { timeoutMs: 400 })
    const connection = await testConnection(url, { timeoutMs: 400 })
    const calls = [
      pool.query(SLEEP),
      pool.script(SLEEP),
      pool.batch([SLEEP]),
      pool.stream(SLEEP).next(),
      pool.copyOut(`copy (${SLEEP}) to stdout`).toArray(),
      pool.transaction((tx) => tx.query(SLEEP)),
      pool.withSettings({ 'app.a': 1 }).query(SLEEP),
      connection.query(SLEEP),
    ]
    expect(await Promise.all(calls.map(failureOf))).toMatchObject(calls.map(() => TIMED_OUT))
    expect(
      await admin("select from pg_stat_activity where wait_event = 'PgSleep' and datname = $1", [database]),
    ).toEqual([])
  })

  test("gives way to a call's own", async () => {
    const pool = testPool(url, { timeoutMs: 1 })
    for (const timeoutMs of [30_000, Infinity])
      expect((await pool.query('select pg_sleep(0.02)', [], { timeoutMs })).rowCount).toBe(1)
  })

  test('limits the wait for a connection to begin on', async () => {
    const pool = testPool(url, { max: 1, timeoutMs: 50 })
    const held = await pool.acquire({ timeoutMs: Infinity })
    onTestFinished(() => held.release())
    await expect(pool.begin()).rejects.toMatchObject(TIMED_OUT)
  })

  test('limits a slow COMMIT', async () => {
    const pool = testPool(url, { timeoutMs: 400 })
    const work = (tx) => tx.query('insert into slow_commit values (1)', [], { timeoutMs: Infinity })
    await expect(pool.transaction(work)).rejects.toMatchObject({
      ...TIMED_OUT,
      message: expect.stringContaining('COMMIT'),
    })
    expect(await admin('select from slow_commit')).toEqual([])
  })
})

describe('on a link that has gone silent', () => {
  async function silenced(options = {}) {
    const proxy = await startProxy(url)
    const pool = testPool(proxy.url, { ...LIMITS, max: 1, ...options })
    await pool.query('select 1', [], { timeoutMs: Infinity })
    return {
      proxy,
      pool,
      works: async () => (await pool.query('select 1', [], { timeoutMs: 20_000 })).rowCount === 1,
    }
  }

  test('a COMMIT says that its outcome is unknown, and is not retried', async () => {
    const { proxy, pool, works } = await silenced()
    let runs = 0
    const work = async (tx) => {
      runs++
      await tx.query('insert into entry values (1)')
      proxy.stall()
    }
    const error = await failureOf(pool.transaction(work, { retries: 2 }))
    expect(error).toMatchObject({
      ...TIMED_OUT,
      safeToRetry: false,
      message: expect.stringMatching(/outcome.*unknown/),
    })
    expect([runs, await works()]).toEqual([1, true])
  })

  test("a ROLLBACK ends, and the caller keeps the callback's error", async () => {
    const { proxy, pool, works } = await silenced()
    const work = (tx) => tx.query('select 1').then(() => proxy.stall() ?? JSON.parse('{'))
    await expect(pool.transaction(work)).rejects.toThrow(SyntaxError)
    expect(await works()).toBe(true)
  })

  test('a refused call fails its transaction although the BEGIN for that runs out of time', async () => {
    const { proxy, pool } = await silenced({ shouldPing: () => false, cancelTimeoutMs: 20_000 })
    proxy.stall()
    // The cancel request for the BEGIN comes on a link of its own.
    proxy.onLink = () => proxy.resume()
    const insert = (tx, args) => tx.query('insert into entry values ($1)', args, { timeoutMs: Infinity })
    await expect(
      pool.transaction((tx) => Promise.allSettled([insert(tx, 'no array'), insert(tx, [77])])),
    ).rejects.toThrow()
    expect(await admin('select from entry where id = 77')).toEqual([])
  })

  test('a BEGIN and a savepoint end', async () => {
    const { proxy, pool, works } = await silenced({ shouldPing: () => false })
    proxy.stall()
    await expect(pool.transaction((tx) => tx.transaction(() => {}))).rejects.toMatchObject(TIMED_OUT)
    expect(await works()).toBe(true)
  })

  test.each(['select count(*) from entry', 'insert into entry values (2)'])(
    'a pool full of "%s" recovers by itself',
    async (text) => {
      const { proxy, pool, works } = await silenced({ min: 2, max: 2, shouldPing: () => false })
      await heat(() => times(4, () => pool.query(text, [], { timeoutMs: Infinity })))
      proxy.stall()
      const outcomes = await times(12, () => pool.query(text).catch((error) => error))
      expect(outcomes).toMatchObject(new Array(12).fill(TIMED_OUT))
      expect(await works()).toBe(true)
    },
  )
})

describe('time for which the process stood still', () => {
  test('does not count against a call that had yet to be sent, or to be read', async () => {
    const connection = await testConnection(url)
    for (const sendFirst of [false, true]) {
      const call = connection.query('select 1', [], { timeoutMs: 600 })
      if (sendFirst) await new Promise(setImmediate)
      freeze(700)
      expect((await call).rowCount).toBe(1)
    }
  })

  test('does count in a process that stands still all the time', async () => {
    const connection = await testConnection(url)
    const overload = setInterval(() => freeze(110), 1)
    onTestFinished(() => clearInterval(overload))
    let turns = 0
    const counter = setInterval(() => turns++, 1)
    await expect(connection.query(SLEEP, [], { timeoutMs: 300 })).rejects.toMatchObject(TIMED_OUT)
    clearInterval(counter)
    expect(turns, 'turns of the event loop, of which 30 would make 300 ms of running').toBeLessThan(25)
  })

  test('does not count against connecting, and a connect that the server dropped meanwhile gets another try', async () => {
    const proxy = await startProxy(url)
    proxy.onLink = (link) => {
      proxy.onLink = undefined
      freeze(1100)
      link.cut()
    }
    const pool = testPool(proxy.url, { connectTimeoutMs: 1000, acquireTimeoutMs: 1000 })
    expect((await pool.query('select 1')).rowCount).toBe(1)
  })
})

test.each([0, Infinity])(
  'with acquireTimeoutMs %d a caller waits for as long as it takes',
  async (acquireTimeoutMs) => {
    const pool = testPool(url, { max: 1, acquireTimeoutMs })
    const [, { rowCount }] = await Promise.all([pool.query('select pg_sleep(0.05)'), pool.query('select 1')])
    expect(rowCount).toBe(1)
  },
)

describe('a connection is closed', () => {
  const pidOf = (pool) => pool.withConnection(({ processId }) => processId)

  test('after maxUses callers', async () => {
    const pool = testPool(url, { max: 1, maxUses: 2 })
    const [first, second, third] = [await pidOf(pool), await pidOf(pool), await pidOf(pool)]
    expect([second === first, third === first]).toEqual([true, false])
  })

  test.each([true, new Error('spoilt')])(
    'by release(%o), and its running statement with it',
    async (destroy) => {
      const pool = testPool(url, { max: 1 })
      const connection = await pool.acquire()
      const running = failureOf(connection.query(SLEEP))
      await untilWaiting(admin, 'PgSleep')
      connection.release(destroy)
      expect(await running).toMatchObject({ code: 'CONNECTION_RELEASED' })
      expect(await pidOf(pool)).not.toBe(connection.processId)
      await until(
        async () =>
          (await admin('select from pg_stat_activity where pid = $1', [connection.processId])).length === 0,
      )
    },
  )

  test('by a forced end(), and its running statement with it', async () => {
    const pool = testPool(url)
    const running = failureOf(pool.query(SLEEP))
    const [pid] = await untilWaiting(admin, 'PgSleep')
    await pool.end({ timeoutMs: 0 })
    expect(await running).toMatchObject({ code: 'POOL_ENDED' })
    await until(async () => (await admin('select from pg_stat_activity where pid = $1', [pid])).length === 0)
  })

  test('when the server reports that it no longer fits targetSessionAttrs', async () => {
    const pool = testPool(url, { max: 1, targetSessionAttrs: 'read-write' })
    const before = await pidOf(pool)
    await pool.query('set default_transaction_read_only = on')
    expect(await pidOf(pool)).not.toBe(before)
  })
})

test('with allowExitOnIdle the process waits for its calls and for end(), but not for idle connections', async () => {
  const program = (last) => `import { createPool } from 'pgloom'
    const pool = createPool(process.argv[1], { allowExitOnIdle: true, idleTimeoutMs: 0 })
    await pool.query('select 1')
    await pool.query('select pg_sleep(0.05)')
    ${last}
    console.log('done')`
  const run = (last) =>
    promisify(execFile)(process.execPath, ['--input-type=module', '-e', program(last), url])
  const outputs = await Promise.all(['', 'await pool.end()'].map(run))
  expect(outputs.map(({ stdout }) => stdout)).toEqual(['done\n', 'done\n'])
})

describe("node-postgres's habits get an error that says what to write", () => {
  test('pool.connect() and pool.on()', () => {
    const pool = testPool(url)
    expect(() => pool.connect()).toThrow('pool.acquire()')
    expect(() => pool.on('error', () => {})).toThrow('afterConnect')
  })

  test.each([[[]], [[[]]]])('a callback gets it, and nothing is left unhandled', async (args) => {
    const called = gate()
    const unhandled = []
    const note = (error) => unhandled.push(error)
    process.on('unhandledRejection', note)
    onTestFinished(() => void process.off('unhandledRejection', note))
    testPool(url).query('select 1', ...args, called.open)
    expect((await called).message).toContain('await pool.query')
    await new Promise(setImmediate)
    expect(unhandled).toEqual([])
  })

  test('query as a template tag', async () => {
    await expect(testPool(url).query`select ${1}, ${2}`).rejects.toThrow('pool.query(sql`')
  })
})
