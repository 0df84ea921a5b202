// `{ pool }`: the stand-in on a pgloom pool, connection or transaction.
import { AsyncLocalStorage } from 'node:async_hooks'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import copyStreams from 'pg-copy-streams'
import QueryStream from 'pg-query-stream'
import pg from 'pgloom/pg'
import { beforeEach, describe, expect, test } from 'vitest'
import { failureOf, testConnection, testPool } from '../../support/handles.js'
import { recorder } from '../../tracing/recorder.js'
import { next, oracle } from './oracle.js'

const { url, admin } = await oracle()
await admin('create table job (n int)')
beforeEach(() => admin('delete from job'))
const JOBS = "select coalesce(array_agg(n order by n), '{}') as jobs from job"
const stored = async () => (await admin(JOBS))[0].jobs
const add = (on, n) => on.query('insert into job values ($1)', [n])

describe('on a pool', () => {
  test("it has pg's values whatever the pool's types, and leaves the pool open", async () => {
    const pool = testPool(url, { max: 1, types: { int8: 'bigint' } })
    const standIn = new pg.Pool({ pool })
    const text = 'select 1::int8 as n, pg_backend_pid() as id'
    const { id } = await pool.queryOne(text)
    const client = await standIn.connect()
    expect([standIn.totalCount, standIn.idleCount, client.processID]).toEqual([1, 0, id])
    client.release()
    expect((await standIn.query(text)).rows).toEqual([{ n: '1', id }])
    await standIn.end()
    expect(await pool.queryOne(text)).toEqual({ n: 1n, id })
  })

  test('connect listeners run once for each connection, though it was open before', async () => {
    const pool = testPool(url, { max: 1 })
    await pool.query('select 1')
    let connects = 0
    const standIn = new pg.Pool({ pool }).on('connect', (client) => client.query(`set app.n = ${++connects}`))
    for (const _ of [1, 2]) expect((await standIn.query('show app.n')).rows).toEqual([{ 'app.n': '1' }])
  })

  test('a client hears its connection only while it is on loan', async () => {
    const pool = testPool(url, { max: 1 })
    const standIn = new pg.Pool({ pool })
    const heard = []
    standIn.on('connect', (client) => client.on('notice', ({ message }) => heard.push(message)))
    const say = (on, word) => on.query(`do $$ begin raise notice '${word}'; end $$`)
    await say(standIn, 'first')
    await say(pool, 'not for it')
    await say(standIn, 'second')
    expect(heard).toEqual(['first', 'second'])
  })

  test('a Client takes one connection, and its session ends with it', async () => {
    const pool = testPool(url, { max: 1 })
    const client = await new pg.Client({ pool }).connect()
    await client.query('select pg_advisory_lock(1); listen news')
    const waiting = new pg.Pool({ pool, connectionTimeoutMillis: 10 }).connect()
    expect((await failureOf(waiting)).message).toBe('timeout exceeded when trying to connect')
    await Promise.all([next(client, 'notification'), admin('notify news')])
    await client.end()
    expect((await pool.query('select pg_listening_channels()')).rows).toEqual([])
  })

  test("each call is one span, started in its caller's async context", async () => {
    const caller = new AsyncLocalStorage()
    const spans = []
    const tracer = {
      queryStart: ({ sql }) => [caller.getStore(), sql],
      queryEnd: (span, { error }) => spans.push([...span, error?.code]),
    }
    const standIn = new pg.Pool({ pool: testPool(url, { tracer }) })
    await caller.run('a', () => standIn.query('select $1::int', [1]))
    const client = await standIn.connect()
    await Promise.all([
      caller.run('b', () => client.query('select 2; select 3')),
      caller.run('c', () => failureOf(client.query(new QueryStream('select 1/0')).toArray())),
      caller.run('d', () => client.query('select 4')),
    ])
    client.release()
    expect(spans).toEqual([
      ['a', 'select $1::int', undefined],
      ['b', 'select 2; select 3', undefined],
      ['c', 'select 1/0', '22012'],
      ['d', 'select 4', undefined],
    ])
  })
})

test('on a withSettings handle, queries, transactions and streams all run under the settings', async () => {
  const pool = testPool(url, { max: 1 })
  const standIn = new pg.Pool({ pool: pool.withSettings({ 'app.tenant': 'ann' }) })
  const text = "select current_setting('app.tenant', true) as tenant"
  const seen = (await standIn.query(text)).rows
  const client = await standIn.connect()
  seen.push(...(await client.query(new QueryStream(text)).toArray()))
  await client.query('begin')
  seen.push(...(await client.query(text)).rows)
  await client.query('commit')
  seen.push(...(await client.query(`${text}; ${text}`))[1].rows)
  client.release()
  expect(seen).toEqual(Array(4).fill({ tenant: 'ann' }))
  expect((await pool.queryOne(text)).tenant).toBeFalsy()
})

describe('on a transaction', () => {
  test("all that it does is the transaction's, COMMIT or not", async () => {
    const tx = await testPool(url).begin()
    const standIn = new pg.Pool({ pool: tx })
    await add(standIn, 1)
    const results = await standIn.query("BEGIN; insert into job values (2); select ';commit;'; COMMIT;")
    expect(results.map(({ command }) => command)).toEqual(['BEGIN', 'INSERT', 'SELECT', 'COMMIT'])
    const client = await standIn.connect()
    for (const text of [
      'commit',
      'END WORK',
      '/* a */ commit /* b */ and -- c\n no chain',
      'rollback',
      'abort;',
    ]) {
      await client.query(text)
      await client.query({ text, name: text })
    }
    await pipeline(Readable.from(['3\n']), client.query(copyStreams.from('copy job from stdin')))
    client.release(true)
    await standIn.end()
    expect([(await tx.queryOne(JOBS)).jobs, await stored()]).toEqual([[1, 2, 3], []])
    await tx.rollback()
    expect(await stored()).toEqual([])
  })

  test('what would end it behind its back is refused', () =>
    testPool(url).transaction(async (tx) => {
      const client = await new pg.Client({ pool: tx }).connect()
      expect((await failureOf(client.query("prepare transaction 'x'"))).code).toBe('INVALID_QUERY')
      expect((await next(client.query(new pg.Query('commit')), 'error')).code).toBe('INVALID_QUERY')
      await client.query('prepare transaction as select 1; deallocate transaction')
    }))

  test("a savepoint may repeat the transaction's isolation level, but not change it", () =>
    testPool(url).transaction(async (tx) => {
      const client = await new pg.Client({ pool: tx }).connect()
      expect((await failureOf(client.query('begin isolation level serializable'))).code).toBe('25001')
      await client.query('begin isolation level read committed, read only')
      expect((await failureOf(add(client, 1))).code).toBe('25006')
      await client.query('rollback')
      await add(client, 2)
    }))

  test("a conflict in the stand-in is retried by the transaction, and a client's BEGIN is a savepoint's span", async () => {
    const { tracer, all } = recorder()
    let tries = 0
    const conflict = 'begin; do $$ begin raise serialization_failure; end $$; commit'
    await testPool(url, { tracer }).transaction(
      (tx) => new pg.Pool({ pool: tx }).query(tries++ === 0 ? conflict : 'select 1'),
      { retries: 1 },
    )
    expect(all('transaction').map(({ start }) => start.savepoint)).toEqual([false, true, false])
  })

  test('once it has finished, calls are refused', async () => {
    const standIn = await testPool(url).transaction((tx) => new pg.Pool({ pool: tx }))
    expect((await failureOf(add(standIn, 1))).code).toBe('TRANSACTION_FINISHED')
    expect((await failureOf(standIn.query('begin; commit'))).code).toBe('TRANSACTION_FINISHED')
  })
})

describe.each([
  ['connection', async (work) => work(await testConnection(url))],
  ['transaction', (work) => testPool(url).transaction(work)],
])('clients that share a %s', (_, within) => {
  test('have transactions that answer as the server does', async () => {
    await within(async (handle) => {
      const client = await new pg.Pool({ pool: handle }).connect()
      const steps = []
      for (const text of [
        'start transaction',
        'insert into job values (1)',
        'begin',
        'savepoint s; insert into job values (2); rollback to s',
        'commit and chain',
        'insert into job values (3)',
        'select 1/0',
        'commit',
        'begin; insert into job values (4)',
      ]) {
        const outcome = await client.query(text).catch((error) => error)
        steps.push(`${outcome.command ?? outcome.code ?? outcome.length} ${client.getTransactionStatus()}`)
      }
      client.release()
      expect(steps.join()).toBe('START T,INSERT T,BEGIN T,3 T,COMMIT T,INSERT T,22012 E,ROLLBACK I,2 T')
      await add(new pg.Pool({ pool: handle }), 5)
    })
    expect(await stored()).toEqual([1, 5])
  })

  test("never lose their work to another's rollback", async () => {
    await within(async (handle) => {
      const standIn = new pg.Pool({ pool: handle })
      async function inTransaction(n, ending) {
        const client = await standIn.connect()
        await client.query('begin')
        await add(client, n)
        const bystander = add(new pg.Pool({ pool: handle }), n + 10)
        await client.query('select 1')
        await client.query(ending)
        client.release()
        await bystander
      }
      await Promise.all([
        inTransaction(1, 'rollback'),
        inTransaction(2, 'commit'),
        inTransaction(3, 'rollback'),
      ])
    })
    expect(await stored()).toEqual([2, 11, 12, 13])
  })
})
