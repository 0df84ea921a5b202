import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { testDatabase } from '../../support/database.js'
import { failureOf, testConnection, testPool, until, untilWaiting } from '../../support/handles.js'
import { startProxy } from '../../support/proxy.js'

const { url, admin } = await testDatabase()
await admin('create table entry (id int)')

const numbers = 'select generate_series(1, $1::int) as n'
const collect = async (rows) => {
  const all = []
  for await (const row of rows) all.push(row)
  return all
}

describe.each(['cached', 'unnamed'])('a stream with %s statements', (statements) => {
  test.each([0, 1, 16, 5000])('gives %i rows in order', async (count) => {
    const rows = await collect(testPool(url, { statements }).stream(numbers, [count]))
    expect(rows).toEqual(Array.from({ length: count }, (_, index) => ({ n: index + 1 })))
  })

  test('asks the server only for what is being consumed', async () => {
    await admin('drop sequence if exists made; create sequence made')
    const sql = "select nextval('made') from generate_series(1, 1000)"
    for await (const _ of testPool(url, { statements }).stream(sql, [], { chunkSize: 10 })) break
    expect(await admin('select last_value::int from made')).toEqual([{ last_value: 10 }])
  })

  test('in a transaction sees its rows and types, and lets its other statements run between fetches', async () => {
    const tx = await testPool(url, { statements }).begin()
    await tx.query("create type mood as enum ('ok')")
    let seen = 0
    for await (const row of tx.stream("select array['ok']::mood[] as m from generate_series(1, $1)", [9], {
      chunkSize: 2,
    })) {
      expect(row).toEqual({ m: ['ok'] })
      await tx.query('insert into entry values ($1)', [++seen])
      if (seen === 5) break
    }
    expect(await collect(tx.stream('select from entry'))).toHaveLength(5)
    expect((await tx.query("select from pg_cursors where name <> ''")).rowCount).toBe(0)
    await tx.rollback()
  })
})

describe('the connection is released', () => {
  test('by breaking out, by throwing and by a server error', async () => {
    const pool = testPool(url, { max: 1 })
    for await (const _ of pool.stream(numbers, [1e9])) break
    const throwing = async () => {
      for await (const _ of pool.stream(numbers, [1e9])) throw new Error('mine')
    }
    await expect(throwing()).rejects.toThrow('mine')
    const failing = pool.stream('select 1 / (100 - generate_series(1, 200))')
    await expect(collect(failing)).rejects.toMatchObject({ code: '22012' })
    expect(pool.stats()).toMatchObject({ idle: 1, total: 1 })
  })

  test('by an abort, even if the consumer never asks again', async () => {
    const pool = testPool(url, { max: 1 })
    const controller = new AbortController()
    const rows = pool.stream(numbers, [1e9], { signal: controller.signal })
    await rows.next()
    controller.abort()
    await until(() => pool.stats().idle === 1)
    await expect(rows.next()).rejects.toMatchObject({ code: 'QUERY_ABORTED' })
  })

  test('by an abort in the middle of a fetch', async () => {
    const pool = testPool(url, { max: 1 })
    const controller = new AbortController()
    const outcome = failureOf(pool.stream('select pg_sleep(60)', [], { signal: controller.signal }).next())
    await untilWaiting(admin, 'PgSleep')
    controller.abort()
    expect(await outcome).toMatchObject({ code: 'QUERY_ABORTED' })
    expect(pool.stats()).toMatchObject({ idle: 1 })
  })
})

test('a stream that is never read takes no connection', () => {
  const pool = testPool(url)
  pool.stream(numbers, [1])
  expect(pool.stats().total).toBe(0)
})

test('a streamed write is committed whole, even when the consumer leaves early', async () => {
  await admin('create table written (id int)')
  for await (const _ of testPool(url).stream(
    'insert into written select generate_series(1, 100) returning id',
  ))
    break
  expect(await admin('select from written')).toHaveLength(100)
})

test('a schema failure counts rows from the start of the stream', async () => {
  const rows = testPool(url).stream(numbers, [100], {
    schema: z.object({ n: z.number().max(41) }),
    chunkSize: 10,
  })
  await expect(collect(rows)).rejects.toThrow(/row 42 .*"n"/)
})

test('a stream joins a transaction opened with plain SQL, and leaves it open', async () => {
  const connection = await testConnection(url)
  await connection.script('begin; insert into entry values (1)')
  expect(await collect(connection.stream('select id from entry'))).toEqual([{ id: 1 }])
  await connection.query('rollback')
  expect(await admin('select from entry')).toEqual([])
})

test('on one connection other calls wait for a stream, and one awaited in its loop gets an error, not a hang', async () => {
  const connection = await testConnection(url)
  const [rows, row] = await Promise.all([
    collect(connection.stream(numbers, [100])),
    connection.queryOne(numbers, [1]),
  ])
  expect([rows.length, row]).toEqual([100, { n: 1 }])
  for await (const _ of connection.stream(numbers, [100])) {
    await expect(connection.query('select 1')).rejects.toMatchObject({
      code: 'CONNECTION_BUSY',
      safeToRetry: true,
    })
    break
  }
  expect(await connection.queryOne(numbers, [1])).toEqual({ n: 1 })
})

test.each([true, false])(
  'a streamed write that an abort undid rejects, even if the loop is then left',
  async (soon) => {
    const pool = testPool(url)
    const controller = new AbortController()
    const leave = async () => {
      const sql = 'insert into entry select generate_series(1, 100) returning id'
      for await (const _ of pool.stream(sql, [], { signal: controller.signal })) {
        controller.abort()
        if (!soon) await until(() => pool.stats().idle === 1)
        break
      }
    }
    await expect(leave()).rejects.toMatchObject({ code: 'QUERY_ABORTED' })
    expect(await admin('select from entry')).toEqual([])
  },
)

test('an abort between fetches destroys a connection that has gone silent', async () => {
  const proxy = await startProxy(url)
  const pool = testPool(proxy.url, { cancelTimeoutMs: 50 })
  const controller = new AbortController()
  const rows = pool.stream(numbers, [100], { signal: controller.signal })
  await rows.next()
  proxy.stall()
  controller.abort()
  await expect(rows.next()).rejects.toMatchObject({ code: 'QUERY_ABORTED' })
  await until(() => pool.stats().total === 0)
})

test('a stream that has given rows is not safe to retry', async () => {
  const proxy = await startProxy(url)
  const pool = testPool(proxy.url)
  const rows = pool.stream(numbers, [100], { chunkSize: 1 })
  await rows.next()
  proxy.cut()
  await until(() => pool.stats().total === 0)
  await expect(rows.next()).rejects.toMatchObject({ code: 'CONNECTION_LOST', safeToRetry: false })
})

test("an aborted write cannot be committed by the caller's transaction", async () => {
  const controller = new AbortController()
  const swallow = async (tx) => {
    const rows = tx.stream('insert into entry select generate_series(1, 100) returning id', [], {
      signal: controller.signal,
    })
    await rows.next()
    controller.abort()
    await expect(rows.next()).rejects.toMatchObject({ code: 'QUERY_ABORTED' })
  }
  await expect(testPool(url).transaction(swallow)).rejects.toMatchObject({ code: 'TRANSACTION_ROLLED_BACK' })
  expect(await admin('select from entry')).toEqual([])
})

test("an aborted read leaves its transaction's other statements alone, however long they take", async () => {
  const controller = new AbortController()
  await testPool(url, { cancelTimeoutMs: 1 }).transaction(async (tx) => {
    const rows = tx.stream(numbers, [100], { signal: controller.signal })
    await rows.next()
    const other = tx.query('select pg_sleep(0.05)')
    controller.abort()
    expect((await other).rowCount).toBe(1)
    await expect(rows.next()).rejects.toMatchObject({ code: 'QUERY_ABORTED' })
  })
})
