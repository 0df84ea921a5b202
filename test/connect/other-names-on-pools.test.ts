// Other clients' names for the options of pools, calls and transactions, at work on a real server.
import { connect, createPool } from 'pgloom'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { testDatabase } from '../support/database.js'
import { failure, run, until } from './probe.js'

const { url, admin } = await testDatabase()

/** Text is a URL's parameters, and an object is options. */
const argumentsOf = (given): [string, object] =>
  typeof given === 'string' ? [`${url}?${given}`, {}] : [url, given]

function poolWith(given, more = {}) {
  const [text, options] = argumentsOf(given)
  const pool = createPool(text, { ...options, ...more })
  onTestFinished(() => pool.end({ timeoutMs: 0 }))
  return pool
}

const pidOf = async (db) => (await db.queryOne('select pg_backend_pid() as pid')).pid
const isAlive = async (pid) => (await admin('select from pg_stat_activity where pid = $1', [pid])).length > 0
const SLOW = 'select pg_sleep(60)'

describe('a pool', () => {
  test.each([{ query_timeout: 100 }, 'query_timeout=100', 'socket_timeout=0.1'])(
    '%j limits a call, as on a connection',
    async (given) => {
      await using connection = await connect(...argumentsOf(given))
      const errors = await Promise.all([connection, poolWith(given)].map((db) => failure(db.query(SLOW))))
      expect(errors.map(({ code }) => code)).toEqual(['QUERY_TIMEOUT', 'QUERY_TIMEOUT'])
    },
  )

  test.each([{ connectionTimeoutMillis: 500 }, { acquireTimeoutMillis: 500 }, 'pool_timeout=0.5'])(
    '%j bounds the wait for a connection',
    async (given) => {
      const pool = poolWith(given, { max: 1, connectTimeoutMs: 20_000 })
      await using _held = await vi.waitFor(() => pool.acquire(), { timeout: 20_000 })
      expect(await failure(pool.acquire())).toMatchObject({
        code: 'ACQUIRE_TIMEOUT',
        message: expect.stringContaining('500'),
      })
    },
  )

  test.each([{ poolSize: 2 }, 'connection_limit=2', 'pool_max_conns=2', 'pool=2', 'pool_size=2', 'max=2'])(
    '%j is its size',
    (given) => expect(poolWith(given).stats().max).toBe(2),
  )

  test.each(['pool_min_conns=2', 'pool_min_idle_conns=2', 'min=2'])('%j opens connections', async (given) => {
    const pool = poolWith(given)
    await until(() => pool.stats().idle).toBe(2)
  })

  test.concurrent.for([
    { idleTimeoutMillis: 50 },
    { idle_timeout: 0.05 },
    'max_idle_connection_lifetime=0.05',
    'pool_max_conn_idle_time=50ms',
    { maxLifetimeSeconds: 0.2 },
    { max_lifetime: 0.2 },
    { maxLifetime: 0.2 },
    'max_connection_lifetime=0.2',
    'pool_max_conn_lifetime=200ms',
    { maxUses: 1 },
  ])('%j closes a connection', async (given, { expect }) => {
    await using pool = createPool(...argumentsOf(given))
    const pid = await pidOf(pool)
    await expect.poll(() => isAlive(pid), { timeout: 20_000 }).toBe(false)
  })

  test('0 is no limit under every name', async () => {
    const pool = poolWith(
      'connect_timeout=0&max_idle_connection_lifetime=0&pool_timeout=0&socket_timeout=0&max_lifetime=0',
    )
    expect(await pidOf(pool)).toBe(await pidOf(pool))
  })

  test.each([
    [{}, true],
    [{ prepare: false }, false],
    ['pgbouncer=true', false],
    ['statement_cache_size=0', false],
    ['default_query_exec_mode=exec', false],
    ['prepareThreshold=0', false],
    ['prepared_statements=false', false],
  ])('under %j, naming statements is %j', async (given, names) => {
    const pool = poolWith(given, { max: 1 })
    for (let run = 0; run < 10; run++) await pool.query('select $1::int', [run])
    const { rowCount } = await pool.query(
      "select from pg_prepared_statements where statement = 'select $1::int'",
    )
    expect(rowCount > 0).toBe(names)
  })

  test('onConnect and verify run first, and their failure reaches the caller', async () => {
    const set = (client) => client.query("set application_name = 'ready'")
    for (const given of [{ onConnect: set }, { verify: (client, done) => set(client).then(() => done()) }]) {
      expect(await poolWith(given).queryOne('show application_name')).toEqual({ application_name: 'ready' })
    }
    const unfit = poolWith({ verify: (_, done) => done(new Error('unfit')) })
    await expect(unfit.query('select 1')).rejects.toThrow('unfit')
  })

  test('onnotice hears notices', async () => {
    const onnotice = vi.fn()
    await poolWith({ onnotice }).query("do $$ begin raise notice 'hello'; end $$")
    expect(onnotice.mock.calls).toMatchObject([[{ message: 'hello' }]])
  })
})

describe.each([
  ['a pool', createPool],
  ['a connection', connect],
])('on %s', (_, open: any) => {
  test.each([{ query_timeout: 50 }, { statement_timeout: 50 }])(
    '%j limits each kind of call',
    async (options) => {
      await using db = await open(url)
      const calls = [
        () => db.query(SLOW, [], options),
        () => db.queryOne(SLOW, [], options),
        () => db.stream(SLOW, [], options).next(),
        () => db.batch([SLOW], options),
        () => db.script(SLOW, options),
        () => db.copyOut(`copy (${SLOW}) to stdout`, options).toArray(),
        () => db.transaction((tx) => tx.query(SLOW, [], options)),
      ]
      for (const call of calls) expect((await failure(call)).code).toBe('QUERY_TIMEOUT')
    },
  )

  test('abortSignal aborts', async () => {
    await using db = await open(url)
    expect((await failure(db.query(SLOW, [], { abortSignal: AbortSignal.abort() }))).code).toBe(
      'QUERY_ABORTED',
    )
  })

  test('isolationLevel and accessMode set up a transaction, and a wrong one runs nothing', async () => {
    await using db = await open(url)
    const SHOW =
      "select current_setting('transaction_isolation') || ', ' || current_setting('transaction_read_only') as mode"
    const options = { isolationLevel: 'Serializable', accessMode: 'read only' }
    expect(await db.transaction((tx) => tx.queryOne(SHOW), options)).toEqual({ mode: 'serializable, on' })
    {
      await using tx = await db.begin({ isolation_level: 'REPEATABLE_READ', readonly: false })
      expect(await tx.queryOne(SHOW)).toEqual({ mode: 'repeatable read, off' })
    }
    const body = vi.fn()
    for (const wrong of [{ isolationLevel: 'snapshot' }, { accessMode: 'readonly!' }]) {
      expect((await failure(() => db.transaction(body, wrong))).code).toBe('INVALID_OPTION')
    }
    expect(body).not.toHaveBeenCalled()
  })
})

test('begin() says that it cannot honour retries', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
  onTestFinished(() => warn.mockRestore())
  await (await poolWith({}).begin({ maxRetries: 2 })).rollback()
  expect(warn.mock.calls.map(([message]) => message)).toEqual([expect.stringMatching(/retries of begin/)])
})

test('a program with unknown names runs, warns once of each, and exits under allowExitOnIdle', async () => {
  const program = `
    import { createPool } from ${JSON.stringify(new URL('../../dist/src/index.js', import.meta.url).href)}
    const pool = createPool({ url: process.argv[1], allowExitOnIdle: true, idleTimeout: 1, idleTimeoutMillis: 0 })
    for (const n of [1, 2]) {
      console.log((await pool.transaction((tx) => tx.queryOne('select $1::int as n', [n], { timeout: 1 }), { retry: 1 })).n)
    }`
  const { failed, out, err } = await run(process.execPath, ['--input-type=module', '-e', program, url], {
    timeout: 25_000,
  })
  expect({ failed, out }).toEqual({ failed: false, out: '1\n2\n' })
  expect(err.match(/(?<=\[PGLOOM_IGNORED_OPTION\].*nearest name is )\w+/g)).toEqual([
    'idleTimeoutMs',
    'retries',
    'timeoutMs',
  ])
})
