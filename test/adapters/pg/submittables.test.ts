import { Readable } from 'node:stream'
import { text as allText } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import real from 'pg'
import copyStreams from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import QueryStream from 'pg-query-stream'
import { expect, test } from 'vitest'
import { failureOf, until, untilWaiting } from '../../support/handles.js'
import { startProxy } from '../../support/proxy.js'
import { messageOf, next, oracle, plain } from './oracle.js'

const { same, ours, url, admin, terminate } = await oracle()
const SERIES = 'select n from generate_series(1, $1::int) n'
const FAILS_AT_THREE = 'select 1 / (3 - n) as n from generate_series(1, 5) n'

/** Runs the scenario on a client, which must then be idle and fit for another query. */
async function onClient(scenario, run = same) {
  return run(async (make) => {
    const client = await make.client()
    const outcome = await scenario(client, make.pg)
    expect((await client.query('select $1::int as n', [1])).rows).toEqual([{ n: 1 }])
    expect(client.getTransactionStatus()).toBe('I')
    return outcome
  })
}

test("pg-cursor reads in pages with the client's parsers, and later queries wait for it", async () => {
  const pages = await onClient(async (client) => {
    client.setTypeParser(20, BigInt)
    const cursor = client.query(new Cursor('select n::int8 from generate_series(1, $1::int) n', [3]))
    const log = []
    const later = client.query('select 1').then(() => log.push('later'))
    log.push(await cursor.read(2))
    const rest = [await cursor.read(2), await cursor.read(2)]
    await later
    return [...log, ...rest]
  })
  expect(pages).toEqual([[{ n: 1n }, { n: 2n }], 'later', [{ n: 3n }], []])
})

test('a cursor may be closed early or unread, return nothing, or run in a transaction', async () => {
  const outcomes = await onClient(async (client) => {
    await client.query('begin; create temp table t (n int)')
    const early = client.query(new Cursor(SERIES, [100], { rowMode: 'array' }))
    const first = await early.read(1)
    await early.close()
    await client.query(new Cursor('select 1')).close()
    const inserted = await client.query(new Cursor('insert into t values (1)')).read(1)
    const empty = await client.query(new Cursor('')).read(1)
    const { rows } = await client.query('table t')
    await client.query('rollback')
    return [first, inserted, empty, rows]
  })
  expect(outcomes).toEqual([[[1]], [], [], [{ n: 1 }]])
})

test("a cursor's error leaves the client usable", async () => {
  const codes = await onClient(async (client, pg) => {
    const cursor = client.query(new Cursor(FAILS_AT_THREE))
    await cursor.read(2)
    const error = await failureOf(cursor.read(2))
    await cursor.close()
    const unparsed = await failureOf(client.query(new Cursor('selec')).read(1))
    return [error.code, error instanceof pg.DatabaseError, { ...unparsed }]
  })
  expect(codes).toMatchObject(['22012', true, { code: '42601' }])
})

test("an error after a cursor's last row reaches its reader", () =>
  onClient(async (client) => {
    await client.query('create temp table t (n int unique deferrable initially deferred)')
    const cursor = client.query(new Cursor('insert into t values (1), (1) returning n'))
    expect((await failureOf(cursor.read(5))).code).toBe('23505')
  }, ours))

test('a failed cursor can be closed long after', () =>
  onClient(async (client) => {
    const cursor = client.query(new Cursor('selec'))
    expect((await failureOf(cursor.read(1))).code).toBe('42601')
    await client.query('select 1')
    await cursor.close()
  }, ours))

test('pg-query-stream gives every row, stops early and reports an error', async () => {
  const outcomes = await onClient(async (client) => {
    const all = await client.query(new QueryStream(SERIES, [250], { batchSize: 40 })).toArray()
    const some = await client
      .query(new QueryStream(SERIES, [10_000]))
      .take(2)
      .toArray()
    const { code } = await failureOf(client.query(new QueryStream(FAILS_AT_THREE)).toArray())
    return [all.length, some, code, all]
  })
  expect(outcomes.slice(0, 3)).toEqual([250, [{ n: 1 }, { n: 2 }], '22012'])
})

test('pg-copy-streams carries megabytes both ways', async () => {
  const lines = Array.from({ length: 2000 }, (_, n) => `${n}\t${'é'.repeat(500)}\n`)
  const outcome = await onClient(async (client) => {
    await client.query('create temp table t (n int, body text)')
    const into = client.query(copyStreams.from('copy t from stdin'))
    await pipeline(Readable.from(lines), into)
    const out = client.query(copyStreams.to('copy t to stdout'))
    const equal = (await allText(out)) === lines.join('')
    await client.query('')
    return [into.rowCount, out.rowCount, equal]
  })
  expect(outcome).toEqual([2000, 2000, true])
})

test('a COPY that fails, on either side, stores nothing', async () => {
  const outcomes = await onClient(async (client) => {
    await client.query('create temp table t (n int)')
    const load = (source, table = 't') =>
      failureOf(pipeline(source, client.query(copyStreams.from(`copy ${table} from stdin`))))
    async function* breaking() {
      yield '1\n'
      throw new Error('from the source')
    }
    return [
      (await load(Readable.from(['1\n', 'two\n']))).code,
      (await load(Readable.from(['1\n']), 'missing')).code,
      (await load(breaking)).message,
      (await failureOf(allText(client.query(copyStreams.to(`copy (${FAILS_AT_THREE}) to stdout`))))).code,
      (await client.query('table t')).rows,
    ]
  })
  expect(outcomes).toEqual(['22P02', '42P01', 'from the source', '22012', []])
})

test('messages may arrive a few bytes at a time', () =>
  ours(async (make) => {
    const proxy = await startProxy(url)
    const client = await make.client({ connectionString: proxy.url })
    proxy.split = 3
    expect(await client.query(new QueryStream(SERIES, [2])).toArray()).toEqual([{ n: 1 }, { n: 2 }])
    expect(await allText(client.query(copyStreams.to('copy (values (1), (2)) to stdout')))).toBe('1\n2\n')
    expect((await client.query('select 1')).rowCount).toBe(1)
  }))

test('Query emits its rows, and keeps them only if nobody listens or it has a callback', async () => {
  const outcomes = await onClient(async (client, pg) => {
    const heard = []
    const listening = client.query(new pg.Query(SERIES, [2])).on('row', (row) => heard.push(row))
    const results = [await next(listening, 'end')]
    results.push(
      await next(client.query(new pg.Query("select 1 as a; set app.x = 1; select 'b' as b")), 'end'),
    )
    results.push(
      await new Promise((resolve) => client.query(new pg.Query(SERIES, [1], (_, result) => resolve(result)))),
    )
    const errors = []
    for (const config of ['select 1/0', {}, { text: 'select $1', values: 1 }]) {
      errors.push((await next(client.query(new pg.Query(config)), 'error')).message)
    }
    return [heard, plain(results), errors]
  })
  expect(outcomes[0]).toEqual([{ n: 1 }, { n: 2 }])
  expect(outcomes[1][0]).toMatchObject({ rows: [], rowCount: 2 })
})

test("the real pg's Query runs too, named or not, and pool.query takes one", async () => {
  const rows = await same(async (make) => {
    const pool = make.pool({ max: 1 })
    const named = (n) => new real.Query({ name: 'series', text: SERIES, values: [n] })
    return [(await pool.query(named(1))).rows, (await pool.query(named(2))).rows, pool.idleCount]
  })
  expect(rows).toEqual([[{ n: 1 }], [{ n: 1 }, { n: 2 }], 1])
})

test("a Submittable of one's own hears each message on the connection", async () => {
  const heard = await onClient(
    (client) =>
      new Promise((resolve) => {
        const heard = []
        client.query({
          submit(connection) {
            connection.once('parameterDescription', ({ dataTypeIDs }) => heard.push(dataTypeIDs))
            connection.parse({ text: 'select $1::int8 as n' })
            connection.describe({ type: 'S' })
            connection.sync()
          },
          handleRowDescription: ({ fields }) => heard.push({ ...fields[0] }),
          handleReadyForQuery: () => resolve(heard),
        })
      }),
  )
  expect(heard).toMatchObject([[20], { name: 'n' }])
})

test('whatever a Submittable throws or leaves unsynced, it gets the error and the client goes on', () =>
  onClient(async (client, pg) => {
    const failing = () => {
      throw new Error('from the app')
    }
    const types = { getTypeParser: () => failing }
    expect(await messageOf(client.query(new Cursor('select 1', [], { types })).read(1))).toBe('from the app')
    const thrown = new Promise((handleError) => client.query({ submit: failing, handleError }))
    expect((await thrown).message).toBe('from the app')
    expect((await failureOf(client.query({ text: FAILS_AT_THREE, rows: 2 }))).code).toBe('22012')
    await client.query('create temp table t (n int)')
    for (const queryMode of [undefined, 'extended']) {
      const copying = client.query(new pg.Query({ text: 'copy t from stdin', queryMode }))
      expect((await next(copying, 'error')).message).toMatch(/No source stream/)
    }
    const slow = client.query(new pg.Query({ text: 'select pg_sleep(600)', query_timeout: 20 }))
    expect((await next(slow, 'error')).message).toBe('Query read timeout')
  }, ours))

test('a lost connection fails the running Submittable and those that wait', () =>
  ours(async (make) => {
    const client = await make.client()
    const streams = [copyStreams.to('copy (select pg_sleep(600)) to stdout'), new QueryStream('select 1')]
    const failures = streams.map((stream) => next(client.query(stream).resume(), 'error'))
    await untilWaiting(admin, 'PgSleep')
    await terminate(client.processID)
    expect((await Promise.all(failures)).map(({ code }) => code)).toEqual(['57P01', 'CONNECTION_LOST'])
  }))

test('an open cursor or an unread COPY does not hold up the end of a client or a pool', () =>
  ours(async (make) => {
    const pool = make.pool()
    const [reading, copying] = [await pool.connect(), await pool.connect()]
    const cursor = reading.query(new Cursor(SERIES, [10]))
    await cursor.read(1)
    const out = copying.query(copyStreams.to('copy (select generate_series(1, 1e6)) to stdout'))
    const cut = next(out, 'error')
    await next(out, 'readable')
    reading.release()
    copying.release(true)
    await pool.end()
    expect([await messageOf(cursor.read(1)), (await cut).message]).toEqual(
      Array(2).fill('Connection terminated'),
    )
    const ids = [reading.processID, copying.processID]
    await until(
      async () => (await admin('select from pg_stat_activity where pid = any($1)', [ids])).length === 0,
    )
  }))
