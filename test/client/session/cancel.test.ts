import { getEventListeners } from 'node:events'
import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { failureOf, testConnection, testPool, until, untilWaiting } from '../../support/handles.js'
import { startProxy } from '../../support/proxy.js'

const { url, admin } = await testDatabase()
await admin('create table entry (id int primary key)')

test('a signal cancels the running statement, and the connection goes on', async () => {
  const connection = await testConnection(url)
  const controller = new AbortController()
  const outcome = failureOf(connection.query('select pg_sleep(60)', [], { signal: controller.signal }))
  const next = connection.queryOne('select pg_backend_pid() as pid')
  await untilWaiting(admin, 'PgSleep')
  controller.abort('my reason')
  expect(await outcome).toMatchObject({
    code: 'QUERY_ABORTED',
    name: 'AbortError',
    cause: 'my reason',
    safeToRetry: false,
  })
  expect(await next).toEqual({ pid: connection.processId })
})

test.each([
  ['query', (db, options) => db.query('select pg_sleep(60)', [], options)],
  ['script', (db, options) => db.script('select 1; select pg_sleep(60)', options)],
  ['batch', (db, options) => db.batch(['select 1', 'select pg_sleep(60)'], options)],
  ['a transaction', (db, options) => db.transaction((tx) => tx.query('select pg_sleep(60)', [], options))],
])('timeoutMs cancels %s', async (_, run) => {
  const pool = testPool(url, { max: 1 })
  const pid = () => pool.queryOne('select pg_backend_pid()')
  const before = await pid()
  await expect(run(pool, { timeoutMs: 30 })).rejects.toMatchObject({ code: 'QUERY_TIMEOUT' })
  expect(await pid()).toEqual(before)
})

test('a statement whose Parse waits on a lock is cancelled too', async () => {
  const pool = testPool(url)
  const locker = await pool.begin()
  await locker.query('lock entry')
  await expect(pool.query('select from entry', [], { timeoutMs: 100 })).rejects.toMatchObject({
    code: 'QUERY_TIMEOUT',
  })
  await locker.rollback()
})

test('a call that is still waiting for a connection leaves the line, and is never sent', async () => {
  const pool = testPool(url, { max: 1 })
  const held = await pool.acquire()
  const controller = new AbortController()
  const insert = (options) => failureOf(pool.query('insert into entry values (-1)', [], options))
  const outcomes = [
    insert({ signal: controller.signal }),
    insert({ timeoutMs: 5 }),
    insert({ signal: AbortSignal.abort() }),
  ]
  outcomes.push(failureOf(pool.acquire({ signal: controller.signal })))
  controller.abort()
  expect((await Promise.all(outcomes)).map(({ code, safeToRetry }) => [code, safeToRetry])).toEqual([
    ['QUERY_ABORTED', true],
    ['QUERY_TIMEOUT', true],
    ['QUERY_ABORTED', true],
    ['QUERY_ABORTED', true],
  ])
  expect(pool.stats().waiting).toBe(0)
  held.release()
  expect((await pool.query('select from entry where id = -1')).rowCount).toBe(0)
})

test('calls that share a signal put one listener on it, and take it off', async () => {
  const pool = testPool(url, { max: 2 })
  const { signal } = new AbortController()
  const calls = Array.from({ length: 30 }, () => pool.query('select 1', [], { signal }))
  expect(getEventListeners(signal, 'abort')).toHaveLength(1)
  await Promise.all(calls)
  expect(getEventListeners(signal, 'abort')).toHaveLength(0)
})

test('a cancel that overtakes its statement is repeated', async () => {
  const proxy = await startProxy(url)
  const connection = await testConnection(proxy.url)
  await connection.query('select pg_sleep($1)', [0])
  proxy.links[0].stall()
  const outcome = failureOf(connection.query('select pg_sleep($1)', [60], { timeoutMs: 1 }))
  await until(() => proxy.links[1]?.closed)
  proxy.links[0].resume()
  expect(await outcome).toMatchObject({ code: 'QUERY_TIMEOUT' })
  expect(await connection.queryOne('select 1 as one')).toEqual({ one: 1 })
})

test('nothing else is sent while a cancel request is still on its way', async () => {
  const proxy = await startProxy(url)
  const connection = await testConnection(proxy.url)
  await connection.query('select pg_sleep($1)', [0])
  proxy.onLink = (link) => link.stall()
  await connection.query('select pg_sleep($1)', [0.05], { timeoutMs: 1 })
  const writes = proxy.links[0].sent.length
  const next = connection.query('select pg_sleep($1)', [0.1])
  await admin('select pg_sleep(0.02)')
  expect(proxy.links[0].sent).toHaveLength(writes)
  proxy.resume()
  expect((await next).rowCount).toBe(1)
})

test('when the server does not answer, the connection is destroyed and the pool goes on', async () => {
  const proxy = await startProxy(url)
  const pool = testPool(proxy.url, { max: 1, cancelTimeoutMs: 100 })
  await pool.query('select 1')
  proxy.stall()
  proxy.onLink = (link) => link.stall()
  await expect(pool.query('select 1', [], { timeoutMs: 5 })).rejects.toMatchObject({ code: 'QUERY_TIMEOUT' })
  await until(() => proxy.links[0].closed)
  proxy.onLink = undefined
  expect((await pool.query('select 1')).rowCount).toBe(1)
})

test('in 2,000 races a cancel never hits another query, and a write is stored exactly when it resolves', async () => {
  const pool = testPool(url, { max: 8, acquireTimeoutMs: 60_000, cancelTimeoutMs: 30_000 })
  const resolved = []
  let cancelled = 0
  let next = 0
  const race = () =>
    pool.withConnection(async (connection) => {
      for (let id = next++; id < 2000; id = next++) {
        const controller = new AbortController()
        const sql = 'insert into entry select $1 from pg_sleep($2)'
        const victim = connection.query(sql, [id, (id % 8) / 500], { signal: controller.signal }).then(
          () => resolved.push(id),
          (error) => expect([error.code, ++cancelled]).toContain('QUERY_ABORTED'),
        )
        const bystander = connection.queryOne('select $1::int as id from pg_sleep(0.002)', [id])
        setImmediate(() => controller.abort())
        expect((await Promise.all([victim, bystander]))[1]).toEqual({ id })
      }
    })
  await Promise.all(Array.from({ length: 8 }, race))
  const stored = (await admin('select id from entry order by id')).map(({ id }) => id)
  expect(stored).toEqual(resolved.sort((a, b) => a - b))
  expect(Math.min(cancelled, resolved.length), 'both sides win some races').toBeGreaterThan(0)
}, 90_000)

test("a cancelled call's stack shows the caller's line", async () => {
  const pool = testPool(url)
  await pool.query('select 1')
  const theCallersFunction = async () => void (await pool.query('select pg_sleep(60)', [], { timeoutMs: 20 }))
  expect((await failureOf(theCallersFunction())).stack).toContain('theCallersFunction')
})

test.each([
  ['query', (db, options) => db.query('select 1', [], options)],
  ['batch', (db, options) => db.batch([['select 1', [], options]], options)],
  ['stream', (db, options) => db.stream('select 1', [], options).next()],
])('an abort ends %s while its schema hangs', async (_, run) => {
  const controller = new AbortController()
  const validate = () => new Promise(() => setImmediate(() => controller.abort()))
  const options = { signal: controller.signal, schema: { '~standard': { validate } } }
  await expect(run(testPool(url), options)).rejects.toMatchObject({ code: 'QUERY_ABORTED' })
})

test.each(['acquireStart', 'acquireEnd'])(
  'a call that the hook %s aborts does not run, and leaks nothing',
  async (hook) => {
    let controller: AbortController | undefined
    const pool = testPool(url, { max: 1, tracer: { [hook]: () => controller?.abort() } })
    await pool.query('delete from entry where id = $1', [-2])
    controller = new AbortController()
    const outcome = pool.query('insert into entry values (-2)', [], { signal: controller.signal })
    await expect(outcome).rejects.toMatchObject({ code: 'QUERY_ABORTED', safeToRetry: true })
    expect((await pool.query('select from entry where id = -2')).rowCount).toBe(0)
  },
)

test("a committed write resolves, although the cancel hits the look-up of its result's type", async () => {
  await admin("create type mood as enum ('ok'); create table felt (mood mood)")
  const connection = await testConnection(url, { statements: 'unnamed' })
  await connection.query("insert into felt values ('ok')")
  const locker = await testPool(url).begin()
  await locker.query('lock pg_range')
  const controller = new AbortController()
  const outcome = connection.query("insert into felt values ('ok') returning mood", [], {
    signal: controller.signal,
  })
  const lookUpBegan = async () => {
    const sql =
      "select pg_stat_clear_snapshot(), (select query_start::text from pg_stat_get_activity($1) where wait_event_type = 'Lock')"
    return (await locker.queryOne(sql, [connection.processId], { rowMode: 'array' }))[1]
  }
  const first = await until(lookUpBegan)
  controller.abort()
  await until(async () => ![null, first].includes(await lookUpBegan()))
  await locker.rollback()
  expect((await outcome).rows).toEqual([{ mood: 'ok' }])
})
