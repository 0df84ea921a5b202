import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { connect, rewriteQuery, strictNamedArgs } from 'pgloom'
import { beforeEach, describe, expect, test, vi } from 'vitest'
import { z } from 'zod'
import { hookNames } from '../../src/tracing/guard-tracer.js'
import { testDatabase } from '../support/database.js'
import { heat, stopClock } from '../support/handles.js'
import { startProxy } from '../support/proxy.js'
import { collect, openPool, recorder } from './recorder.js'

const { url, name: database, admin } = await testDatabase()
await admin('create table item (id int unique deferrable initially deferred)')
beforeEach(async () => void (await admin('delete from item')))

const { hostname: host, port, username: user } = new URL(url)
const server = { host, port: Number(port), database, user }
const reason = new Error('stop')
const SERIES = 'select generate_series(1, 100000) as n'
const until = (check) => vi.waitFor(check, { timeout: 10_000, interval: 5 })
const fail = () => {
  throw reason
}
const throwing = { [rewriteQuery]: fail }
const rejecting = { [rewriteQuery]: async () => fail() }

/** Runs `use` on a traced pool and ends it. Every start must then have had exactly one end. */
async function traced(use, options = {}) {
  const trace = recorder()
  const pool = openPool(options.url ?? url, { max: 1, ...options.pool, tracer: trace.tracer })
  const outcome = await (async () => use(pool, trace))().then(
    (value) => ({ value }),
    (error) => ({ error }),
  )
  await pool.end()
  await until(() => expect(trace.unbalanced()).toEqual([]))
  return { ...trace, ...outcome }
}

/** Each kind of call: its hook, and how to make it with options. */
const calls = {
  query: ['query', (handle, options) => handle.query('select $1::int as n', [1], options)],
  queryOne: ['query', (handle, options) => handle.queryOne('select 1 as n', [], options)],
  queryMaybeOne: ['query', (handle, options) => handle.queryMaybeOne('select where false', [], options)],
  script: ['query', (handle, options) => handle.script('select 1; select 2', options)],
  stream: ['query', (handle, options) => collect(handle.stream('select 1 as n', [], options))],
  describe: ['query', (handle, options) => handle.describe('select 1 as n', options)],
  batch: ['batch', (handle, options) => handle.batch(['select 1', ['select $1::int', [2]]], options)],
  copyFrom: ['copy', (handle, options) => handle.copyFrom('item', ['id'], [], options)],
  copyIn: [
    'copy',
    (handle, options) => pipeline(Readable.from([]), handle.copyIn('copy item from stdin', options)),
  ],
  copyOut: ['copy', (handle, options) => collect(handle.copyOut('copy item to stdout', options))],
}
const callsOf = (work) => work.filter(({ name }) => ['query', 'batch', 'copy'].includes(name))

describe.for(Object.entries(calls))('%s', ([, [hook, call]]) => {
  test("is traced once, in the caller's context, as the parent of its acquire", async () => {
    const storage = new AsyncLocalStorage()
    const trace = recorder()
    const start = trace.tracer[`${hook}Start`]
    trace.tracer[`${hook}Start`] = (event) => Object.assign(start(event), { caller: storage.getStore() })
    const pool = openPool(url, { max: 1, tracer: trace.tracer })
    await Promise.all(['a', 'b'].map((caller) => storage.run(caller, () => call(pool))))
    await pool.end()
    storage.disable()

    expect(trace.unbalanced()).toEqual([])
    const expected = {
      name: hook,
      start: { server, parent: undefined },
      ends: [{ error: undefined, server }],
    }
    expect(callsOf(trace.work)).toMatchObject(['a', 'b'].map((caller) => ({ ...expected, caller })))
    expect(trace.all('acquire').map(({ start }) => start.parent.caller)).toEqual(['a', 'b'])
    expect(trace.all('transaction')).toEqual([])
  })

  test("inside a transaction has that one's state as its parent", async () => {
    const { work, all } = await traced((pool) => pool.transaction((tx) => call(tx)))
    expect(callsOf(work)).toHaveLength(1)
    expect(callsOf(work)[0].start.parent).toBe(all('transaction')[0])
  })

  test('ends with the error when it is aborted beforehand, or while it waits, or its pool has ended', async () => {
    const { work, value } = await traced(async (pool) => {
      const errorOf = (options) => (async () => call(pool, options))().catch((error) => error)
      const held = await pool.acquire()
      const before = await errorOf({ signal: AbortSignal.abort(reason) })
      const controller = new AbortController()
      const waiting = errorOf({ signal: controller.signal })
      await until(() => expect(pool.stats().waiting).toBe(1))
      controller.abort(reason)
      await waiting
      held.release()
      await pool.end()
      return [before, await waiting, await errorOf()]
    })
    expect(value).toEqual(Array(3).fill(expect.any(Error)))
    expect(callsOf(work).map(({ ends }) => ends[0].error)).toEqual(value)
  })
})

describe('what the hooks are told', () => {
  test('a query gives its rewritten text and arguments, and then its command and count', async () => {
    const { all } = await traced((pool) =>
      pool.query('insert into item values (@id)', strictNamedArgs({ id: 7 })),
    )
    const [query] = all('query')
    const sql = 'insert into item values ($1)'
    expect(query).toMatchObject({
      start: { kind: 'query', sql, args: [7] },
      ends: [{ command: 'INSERT', rowCount: 1 }],
    })
    expect(all('connect')).toMatchObject([{ start: { server }, ends: [{ error: undefined, server }] }])
    expect(all('acquire')[0].releases).toEqual([{ server, heldMs: expect.any(Number) }])
  })

  test('a statement is prepared when it has become hot, as part of that call', async () => {
    stopClock()
    const { all } = await traced((pool) => heat(() => pool.query('select 1')))
    expect(all('prepare')).toMatchObject([
      { start: { sql: 'select 1', server }, ends: [{ error: undefined }] },
    ])
    expect(all('prepare')[0].start.parent).toBe(all('query')[1])
  })

  test('every end names the backend that did the work, and every start the settings of its handle', async () => {
    const settings = { 'app.tenant': '7' }
    const { value, work } = await traced(
      (pool) =>
        pool.withSettings(settings).transaction(async (tx) => {
          await tx.batch([['select $1::int[]', [[1]]]])
          await collect(tx.stream('select 1'))
          await collect(tx.copyOut('copy item to stdout'))
          return (await tx.queryOne('select pg_backend_pid() as pid')).pid
        }),
      { max: 1 },
    )
    const onBackend = work.filter(({ name }) => name !== 'pool')
    expect(new Set(onBackend.map(({ name }) => name)).size).toBe(7)
    expect(onBackend.filter(({ ends }) => ends[0].processId !== value)).toEqual([])
    const ofCaller = work.filter(({ name }) => ['transaction', 'batch', 'query', 'copy'].includes(name))
    expect(ofCaller.map(({ start }) => ({ ...start.settings }))).toEqual(new Array(5).fill(settings))
  })

  test('each kind of query says which it is, and a stream counts all its rows', async () => {
    const { all } = await traced(async (pool) => {
      for (const name of ['queryOne', 'script', 'describe']) await calls[name][1](pool)
      await collect(pool.stream('select generate_series(1, 5)', [], { chunkSize: 2 }))
    })
    expect(all('query').map(({ start }) => start.kind)).toEqual(['query', 'script', 'describe', 'stream'])
    expect(all('query')[3].ends).toMatchObject([{ command: 'SELECT', rowCount: 5 }])
  })

  test('a batch reports each item that ran, up to the one that failed', async () => {
    const insert = {
      [rewriteQuery]: () => ({ sql: 'insert into item values (1), (2)', operation: 'INSERT', table: 'item' }),
    }
    const { all, error } = await traced((pool) =>
      pool.batch([insert, ['select 1 / $1::int', [0]], 'select 3']),
    )
    const [batch] = all('batch')
    expect(error.code).toBe('22012')
    expect(batch.start.items).toMatchObject([
      { operation: 'INSERT', table: 'item' },
      { args: [0] },
      { sql: 'select 3' },
    ])
    expect(batch.items).toMatchObject([
      { index: 0, command: 'INSERT', rowCount: 2, error: undefined },
      { index: 1, error },
    ])
    expect(batch.ends[0].error).toBe(error)
  })

  test('a COPY gives its direction and count', async () => {
    const { all } = await traced(async (pool) => {
      await pool.copyFrom('item', ['id'], [[1], [2]])
      await pipeline(Readable.from(['3\n']), pool.copyIn('copy item from stdin'))
      await collect(pool.copyOut('copy item to stdout'))
    })
    expect(all('copy')).toMatchObject([
      { start: { direction: 'in', table: 'item' }, ends: [{ rowCount: 2 }] },
      { start: { direction: 'in', sql: 'copy item from stdin' }, ends: [{ rowCount: 1 }] },
      { start: { direction: 'out' }, ends: [{ rowCount: 3 }] },
    ])
  })

  test('a savepoint is a transaction inside another, and neither makes query events', async () => {
    const { all } = await traced((pool) =>
      pool.transaction((tx) => tx.transaction(fail).catch(() => {}), { isolation: 'serializable' }),
    )
    const [outer, inner] = all('transaction')
    expect(outer).toMatchObject({
      start: { savepoint: false, isolation: 'serializable' },
      ends: [{ committed: true, error: undefined }],
    })
    expect(inner).toMatchObject({ start: { savepoint: true }, ends: [{ committed: false, error: reason }] })
    expect(inner.start.parent).toBe(outer)
    expect(all('query')).toEqual([])
  })

  test('each attempt of a retried transaction is traced, as is a manual rollback', async () => {
    const conflict = "do $$ begin raise exception using errcode = '40001'; end $$"
    let attempts = 0
    const { all } = await traced(async (pool) => {
      await pool.transaction((tx) => attempts++ || tx.query(conflict), { retries: 1 })
      await (await pool.begin()).rollback()
    })
    const outcomes = all('transaction').map(({ ends: [{ committed, error }] }) => [committed, error?.code])
    expect(outcomes).toEqual([
      [false, '40001'],
      [true, undefined],
      [false, undefined],
    ])
  })

  test('a pool offers its stats, and a lone connection has no pool or acquire events', async () => {
    await traced(async (pool, { all }) => {
      await pool.query('select 1')
      expect(all('pool')[0].start.stats()).toEqual(pool.stats())
    }).then(({ error }) => expect(error).toBeUndefined())

    const { tracer, work, unbalanced } = recorder()
    const connection = await connect(url, { tracer })
    await connection.script('select 1')
    await connection.end()
    expect(work.map(({ name }) => name)).toEqual(['connect', 'query'])
    expect(unbalanced()).toEqual([])
  })
})

describe('the end hook gets the error that the caller gets', () => {
  const sleepUntilAborted = async (run) => {
    const controller = new AbortController()
    const running = run('select pg_sleep(60)', { signal: controller.signal })
    const sleeping =
      "select from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()"
    await until(async () => expect(await admin(sleeping)).toHaveLength(1))
    controller.abort(reason)
    await running
  }
  function* failingRows() {
    yield [1]
    fail()
  }

  test.for([
    ['a statement that does not parse', 'query', (pool) => pool.query('select nothing from item')],
    ['a statement that fails as it runs', 'query', (pool) => pool.query('select 1 / $1::int', [0])],
    ['an argument that cannot be encoded', 'query', (pool) => pool.query('select $1::int', [Symbol()])],
    ['a missing argument', 'query', (pool) => pool.query('select $1::int', [])],
    ['a bad option', 'query', (pool) => pool.query('select 1', [], { timeoutMs: -1 })],
    ['no row for queryOne', 'query', (pool) => pool.queryOne('select where false')],
    ['a row that its schema refuses', 'query', (pool) => pool.query('select 1', [], { schema: z.string() })],
    [
      'a mapRows that throws',
      'query',
      (pool) => pool.query({ [rewriteQuery]: () => ({ sql: 'select 1', mapRows: fail }) }),
    ],
    ['a rewriter that throws', 'query', (pool) => pool.query(throwing)],
    ['a rewriter that rejects', 'query', (pool) => pool.query('select @a', rejecting)],
    ["a stream's rewriter that throws", 'query', (pool) => collect(pool.stream(throwing))],
    ["a batch item's rewriter that throws", 'batch', (pool) => pool.batch(['select 1', rejecting])],
    ['a failed script', 'query', (pool) => pool.script('select 1; select 1 / 0')],
    ['a failed describe', 'query', (pool) => pool.describe('selec')],
    [
      'a stream that fails midway',
      'query',
      (pool) => collect(pool.stream('select 1 / (3 - n) from generate_series(1, 5) n', [], { chunkSize: 1 })),
    ],
    ['a timeout', 'query', (pool) => pool.query('select pg_sleep(60)', [], { timeoutMs: 30 })],
    [
      'an abort of a running query',
      'query',
      (pool) => sleepUntilAborted((sql, options) => pool.query(sql, [], options)),
    ],
    [
      'an abort of a running stream',
      'query',
      (pool) => sleepUntilAborted((sql, options) => collect(pool.stream(sql, [], options))),
    ],
    [
      'an abort of a running batch',
      'batch',
      (pool) => sleepUntilAborted((sql, options) => pool.batch([sql], options)),
    ],
    [
      'an abort of a running COPY',
      'copy',
      (pool) =>
        sleepUntilAborted((sql, options) => collect(pool.copyOut(`copy (${sql}) to stdout`, options))),
    ],
    ['rows for COPY that throw', 'copy', (pool) => pool.copyFrom('item', ['id'], failingRows())],
    ['COPY into a missing table', 'copy', (pool) => pool.copyFrom('nowhere', ['id'], [[1]])],
    [
      'bad COPY data',
      'copy',
      (pool) => pipeline(Readable.from(['x\n']), pool.copyIn('copy item from stdin')),
    ],
    ['a callback that throws', 'transaction', (pool) => pool.transaction(fail)],
    [
      'a failed COMMIT',
      'transaction',
      (pool) => pool.transaction((tx) => tx.query('insert into item values (1), (1)')),
    ],
    [
      'a COMMIT after a swallowed error',
      'transaction',
      (pool) => pool.transaction((tx) => tx.query('select 1 / 0').catch(() => {})),
    ],
    [
      'a lost connection',
      'transaction',
      (pool) => pool.transaction((tx) => tx.query('select pg_terminate_backend(pg_backend_pid())')),
    ],
  ])('for %s', async ([, hook, use]) => {
    const { all, error } = await traced(use)
    expect(error).toBeInstanceOf(Error)
    expect(all(hook)).toHaveLength(1)
    expect(all(hook)[0].ends[0].error).toBe(error)
  })

  test('for a failed prepare, a failed connect and an acquire that times out', async () => {
    const unprepared = await traced((pool) =>
      pool.query('select nothing from item where id = any($1)', [[1]]),
    )
    expect(unprepared.all('prepare')[0].ends).toMatchObject([{ error: { code: '42703' } }])

    const refused = await traced((pool) => pool.query('select 1'), { url: `${url}_missing` })
    for (const hook of ['connect', 'acquire', 'query']) {
      expect(refused.all(hook)[0].ends).toMatchObject([{ error: { code: '3D000' }, server: undefined }])
    }

    const options = { pool: { acquireTimeoutMs: 100 } }
    const starved = await traced((pool) => pool.withConnection(() => pool.query('select 1')), options)
    expect(starved.all('acquire').at(-1).ends).toMatchObject([{ error: { code: 'ACQUIRE_TIMEOUT' } }])
  })
})

describe('every start still gets one end', () => {
  test('when a stream is left early, which is no failure', async () => {
    const { all } = await traced(async (pool) => {
      for await (const _ of pool.stream(SERIES)) break
      await pool.transaction(async (tx) => {
        for await (const _ of tx.stream(SERIES)) break
      })
    })
    expect(all('query').map(({ ends }) => ends[0].error)).toEqual([undefined, undefined])
  })

  test('when a stream is aborted and never read again', async () => {
    const { all } = await traced(async (pool) => {
      const controller = new AbortController()
      await pool.stream(SERIES, [], { signal: controller.signal }).next()
      controller.abort(reason)
    })
    expect(all('query')[0].ends[0].error).toBeInstanceOf(Error)
  })

  test('when a COPY stream is destroyed', async () => {
    const { all } = await traced(async (pool) => {
      for await (const _ of pool.copyOut(`copy (${SERIES}) to stdout`)) break
      const sink = pool.copyIn('copy item from stdin')
      await new Promise((resolve) => sink.write('1\n', resolve))
      await once(sink.destroy(), 'close')
    })
    expect(all('copy')).toHaveLength(2)
  })

  test('when a connection is released with its transaction open', async () => {
    const { all } = await traced((pool) =>
      pool.withConnection(async (held) => (await held.begin()).query('select 1')),
    )
    expect(all('transaction')[0].ends).toMatchObject([{ committed: false }])
  })

  test('when the pool is ended by force', async () => {
    const { all } = await traced(
      async (pool) => {
        await (await pool.begin()).query('select 1')
        await pool.stream(SERIES).next()
        const waiting = pool.query('select 2').catch(() => {})
        await pool.end({ timeoutMs: 0 })
        await waiting
      },
      { pool: { max: 2 } },
    )
    expect(all('query').map(({ ends }) => ends[0].error?.code)).toEqual([
      undefined,
      'POOL_ENDED',
      'POOL_ENDED',
    ])
  })

  test('when the connection under pipelined queries is cut', async () => {
    stopClock()
    const proxy = await startProxy(url)
    const { all } = await traced(
      async (pool) => {
        await calls.query[1](pool)
        proxy.onSend = (_, link) => {
          proxy.onSend = undefined
          link.cut()
        }
        await Promise.allSettled(Array.from({ length: 20 }, () => calls.query[1](pool)))
      },
      { url: proxy.url, max: 1 },
    )
    expect(all('query')).toHaveLength(21)
    expect(all('query').some(({ ends }) => ends[0].error)).toBe(true)
  })
})

test.for([
  ['throws', fail],
  ['rejects', async () => fail()],
])('a tracer that %s in every hook harms no call', async ([, misbehave]) => {
  const called = new Set()
  const hook = (name) => () => called.add(name) && misbehave()
  const pool = openPool(url, { tracer: Object.fromEntries(hookNames.map((name) => [name, hook(name)])) })
  for (const [, call] of Object.values(calls)) await call(pool)
  expect(await pool.transaction((tx) => tx.queryOne('select 1 as n'))).toEqual({ n: 1 })
  await expect(pool.query('select 1 / 0')).rejects.toMatchObject({ code: '22012' })
  await pool.end()
  expect([...called].sort()).toEqual(hookNames.filter((name) => !name.startsWith('subscription')).sort())
})

test('a tracer may have only an end hook, and be an instance of a class', async () => {
  class Counter {
    #counts = []
    queryEnd(state, { rowCount }) {
      this.#counts.push([state, rowCount])
    }
    get counts() {
      return this.#counts
    }
  }
  const tracer = new Counter()
  await openPool(url, { tracer }).query('select 1')
  expect(tracer.counts).toEqual([[undefined, 1]])
})
