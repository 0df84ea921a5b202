import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { failureOf, gate, testConnection, testPool, until, untilWaiting } from '../../support/handles.js'
import { recorder } from '../../tracing/recorder.js'

const { url, admin } = await testDatabase()
await admin('create table note (n int)')

const query = (sql) => ({ type: 'Query', sql })
const SYNC = { type: 'Sync' }
const extended = (sql) => [
  { type: 'Parse', name: '', sql, parameterTypes: [] },
  { type: 'Bind', portal: '', statement: '', parameterFormats: [], parameters: [], resultFormats: [] },
  { type: 'Execute', portal: '', maxRows: 0 },
]

/** Sends the messages, and gives the replies up to the first of type `last`. */
async function exchange(frontend, messages, last = 'ReadyForQuery') {
  for (const message of messages) frontend.send(message)
  await frontend.flush()
  const replies = []
  while (replies.at(-1)?.type !== last) replies.push(await frontend.receive())
  return replies
}

const run = (handle, sql, options?) =>
  handle.withFrontend((frontend) => exchange(frontend, [query(sql)]), options)
const typesOf = (replies) => replies.map(({ type }) => type)
const valueIn = (replies) => String(replies.find(({ type }) => type === 'DataRow').values[0])
const isUsable = (handle) =>
  handle.queryOne('select true as ok').then(
    ({ ok }) => ok,
    ({ code }) => code,
  )

describe('a Frontend handed back clean', () => {
  test("has had the server's messages, errors included, and its callback's result is the call's", async () => {
    const connection = await testConnection(url)
    const replies = await run(connection, 'select 7; select 1/0')
    expect(typesOf(replies)).toEqual([
      'RowDescription',
      'DataRow',
      'CommandComplete',
      'ErrorResponse',
      'ReadyForQuery',
    ])
    expect(valueIn(replies)).toBe('7')
    expect(await isUsable(connection)).toBe(true)
  })

  test('keeps the connection when the callback throws, or sends nothing', async () => {
    const connection = await testConnection(url)
    const mine = new Error('mine')
    const throwing = async (frontend) => {
      await exchange(frontend, [...extended('select 1'), SYNC])
      throw mine
    }
    expect(await failureOf(connection.withFrontend(throwing))).toBe(mine)
    expect(await connection.withFrontend(() => 5)).toBe(5)
    expect((await failureOf(connection.withFrontend())).code).toBe('INVALID_OPTION')
    expect(await isUsable(connection)).toBe(true)
  })

  test('is dead afterwards, so that it cannot write into the next call', async () => {
    const connection = await testConnection(url)
    const frontend = await connection.withFrontend((lent) => lent)
    frontend.send(query('insert into note values (0)'))
    expect((await failureOf(frontend.flush())).code).toBe('CONNECTION_CLOSED')
    expect((await failureOf(frontend.receive())).code).toBe('CONNECTION_CLOSED')
    expect((await connection.query('select from note where n = 0')).rowCount).toBe(0)
  })

  test.each([
    ['simple', [query('copy note from stdin')], []],
    // The server ignores the first Sync, so two are answered by one ReadyForQuery.
    ['extended', [...extended('copy note from stdin'), SYNC], [SYNC]],
  ])('may have run a COPY over the %s protocol', async (_, start, ending) => {
    const connection = await testConnection(url)
    const replies = await connection.withFrontend(async (frontend) => {
      await exchange(frontend, start, 'CopyInResponse')
      return exchange(frontend, [
        { type: 'CopyData', data: Buffer.from('1\n') },
        { type: 'CopyDone' },
        ...ending,
      ])
    })
    expect(replies[0].tag).toBe('COPY 1')
    expect(await isUsable(connection)).toBe(true)
  })

  test('may have moved far more than the buffers hold, both ways', async () => {
    const connection = await testConnection(url)
    const replies = await run(connection, `select '${'x'.repeat(1_000_000)}' from generate_series(1, 4)`)
    expect(replies.filter(({ values }) => values?.[0].length === 1_000_000)).toHaveLength(4)
    expect(await isUsable(connection)).toBe(true)
  })
})

describe('a Frontend that is not handed back clean', () => {
  const untidy = {
    'an unanswered query': (frontend) => {
      frontend.send(query('select 1'))
      return frontend.flush()
    },
    'no Sync': (frontend) =>
      exchange(frontend, [...extended('select 1'), { type: 'Flush' }], 'CommandComplete'),
    'an open COPY': (frontend) => exchange(frontend, [query('copy note from stdin')], 'CopyInResponse'),
    'half a message': (frontend) => void frontend.release().write(Buffer.from('Q\0\0')),
  }

  test.each(Object.entries(untidy))('closes the connection: %s', async (_, misuse) => {
    const connection = await testConnection(url)
    const closed = gate()
    connection.observe({ closed: closed.open })
    await connection.withFrontend(misuse).catch(() => {})
    expect((await Promise.race([closed, 'open'])).message).toMatch(/handed back/)
    expect(await isUsable(connection)).toBe('CONNECTION_LOST')
  })

  test("costs a pool's other callers nothing", async () => {
    const pool = testPool(url, { max: 1 })
    const misused = pool.withFrontend(untidy['an unanswered query']).catch(() => {})
    expect(await Promise.all([isUsable(pool), isUsable(pool), misused])).toEqual([true, true, undefined])
  })
})

describe('the session stays true', () => {
  test('calls made before and after keep their order', async () => {
    const connection = await testConnection(url)
    const [, during, after] = await Promise.all([
      connection.query("set app.step = 'before'"),
      run(connection, "show app.step; set app.step = 'during'"),
      connection.queryOne('show app.step'),
    ])
    expect([valueIn(during), after['app.step']]).toEqual(['before', 'during'])
  })

  test('observers, parameters and the transaction status follow what the borrower does', async () => {
    const connection = await testConnection(url)
    const notices = []
    connection.observe({ notice: ({ message }) => notices.push(message) })
    await run(connection, "begin; set application_name = 'lent'; do $$ begin raise notice 'hi'; end $$")
    expect([notices, connection.parameters.get('application_name'), connection.transactionStatus]).toEqual([
      ['hi'],
      'lent',
      'transaction',
    ])
  })

  test.each([
    ['deallocate all', 1],
    ['alter table shape alter n type text', '1'],
    ['set search_path = other', 2],
    ["select set_config('search_path', 'other', false)", 2],
  ])('a cached statement is still right after %s', async (sql, n) => {
    await admin(`drop table if exists shape; drop schema if exists other cascade; create schema other;
      create table shape as select 1 as n; create table other.shape as select 2::int2 as n`)
    const connection = await testConnection(url)
    const read = () => connection.queryOne('select n from shape where $1', [true])
    for (const _ of [1, 2, 3]) await read()
    await connection.transaction(async (tx) => {
      await run(tx, sql, { sql })
      expect(await read()).toEqual({ n })
    })
  })

  test('in a transaction it runs after BEGIN, and its error stops the commit', async () => {
    const pool = testPool(url)
    const error = await failureOf(
      pool.transaction((tx) => run(tx, 'insert into note values (5)').then(() => run(tx, 'select 1/0'))),
    )
    expect([error.code, error.cause.code]).toEqual(['TRANSACTION_ROLLED_BACK', '22012'])
    expect(await admin('select from note where n = 5')).toEqual([])
  })

  test("a transaction that it leaves open never reaches a pool's next caller", async () => {
    const pool = testPool(url, { max: 1 })
    await run(pool, 'begin; insert into note values (6)')
    expect((await pool.query('select from note where n = 6')).rowCount).toBe(0)
  })
})

describe('interruptions', () => {
  test('a signal cancels the running statement, and the borrower reads its error', async () => {
    const connection = await testConnection(url)
    const controller = new AbortController()
    let replies
    const lent = connection.withFrontend(
      async (frontend) => {
        replies = await exchange(frontend, [query('select pg_sleep(600)')])
      },
      { signal: controller.signal },
    )
    await untilWaiting(admin, 'PgSleep')
    controller.abort()
    await lent.catch(() => {})
    expect(replies.at(-2).fields).toContainEqual(['C', '57014'])
    expect(await isUsable(connection)).toBe(true)
  })

  test('a callback that never finishes is given up after its timeout', async () => {
    const pool = testPool(url, { max: 1, cancelTimeoutMs: 20 })
    await pool.query('select 1')
    const error = await failureOf(pool.withFrontend(() => new Promise(() => {}), { timeoutMs: 50 }))
    expect(error.code).toBe('QUERY_TIMEOUT')
    expect(await isUsable(pool)).toBe(true)
  })

  test('a lost connection ends the messages, after its last error', async () => {
    const connection = await testConnection(url)
    const replies = []
    await connection
      .withFrontend(async (frontend) => {
        frontend.send(query('select pg_terminate_backend(pg_backend_pid()), pg_sleep(600)'))
        await frontend.flush()
        for await (const message of frontend) replies.push(message)
      })
      .catch(() => {})
    await until(() => replies.at(-1)?.type === 'ErrorResponse')
    expect(replies.at(-1).fields).toContainEqual(['C', '57P01'])
  })
})

test('each call is one span, with its `sql` and its error', async () => {
  const { tracer, all } = recorder()
  const pool = testPool(url, { tracer })
  await run(pool, 'select 1', { sql: 'select 1' })
  const error = await failureOf(pool.withFrontend(() => Promise.reject(new Error('mine'))))
  expect(all('query').map(({ start, ends }) => [start.sql, ends.map((end) => end.error)])).toEqual([
    ['select 1', [undefined]],
    ['', [error]],
  ])
})
