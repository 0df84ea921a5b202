import { discard, prepareAll, prepareFromTable, rewriteQuery, sql } from 'pgloom'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { failureOf, heat, messageLog, stopClock, testConnection, testPool } from '../support/handles.js'

const { url, admin, name: database } = await testDatabase()
await admin(`create table book (id int); insert into book values (1); create sequence counter;
  create role ${database}; create schema "odd schema";
  create table "odd schema".ready (name text, statement text);
  insert into "odd schema".ready values
    ('Twice', 'PREPARE Twice(int) AS select $1 * 2 as n'), ('wipe', '/* all */ prepare wipe as delete from book;');
  create table other as select 'twice' as name, 'prepare twice(text) as select $1 || $1 as n' as statement`)

describe('prepareAll', () => {
  test("gives up on a rewriter that never answers, at the connection's timeoutMs", async () => {
    const connection = await testConnection(url, { timeoutMs: 50 })
    const never = { [rewriteQuery]: () => new Promise(() => {}) }
    expect((await failureOf(prepareAll(connection, [never]))).code).toBe('QUERY_TIMEOUT')
  })

  test('takes one round trip, runs nothing, and spares the first queries their Parse', async () => {
    stopClock()
    const { wireTrace, sent } = messageLog()
    const afterConnect = (connection) =>
      prepareAll(connection, ['delete from book where id > $1', sql`select id from book where id = ${0}`])
    const pool = testPool(url, { max: 1, wireTrace, afterConnect })
    await pool.withConnection(() => {})
    expect(sent().slice(-5)).toEqual(['Parse', 'Describe', 'Parse', 'Describe', 'Sync'])
    await pool.query('delete from book where id > $1', [5])
    expect(await pool.queryOne(sql`select id from book where id = ${1}`)).toEqual({ id: 1 })
    expect(sent()).toEqual(['Bind', 'Execute', 'Sync', 'Bind', 'Execute', 'Sync'])
  })

  test('names the statement that fails, and leaves none behind', async () => {
    const connection = await testConnection(url)
    const error = await failureOf(prepareAll(connection, ['select id from book', 'select nope from book']))
    expect(error).toMatchObject({
      code: '42703',
      message: expect.stringContaining('statement 2: select nope from book'),
    })
    expect((await connection.query('select from pg_prepared_statements')).rowCount).toBe(1)
  })

  test('names a statement whose rewriter throws', async () => {
    const broken = { [rewriteQuery]: () => JSON.parse('{') }
    await expect(prepareAll(await testConnection(url), ['select 1', broken])).rejects.toThrow(
      /statement 2 .*JSON/,
    )
  })

  test('takes more statements than the cache holds, and checks them all', async () => {
    const connection = await testConnection(url, { statementCacheSize: 2 })
    const texts = Array.from({ length: 5 }, (_, n) => `select ${n}`)
    await prepareAll(connection, texts)
    expect((await connection.script('select from pg_prepared_statements'))[0].rowCount).toBe(2)
    await expect(prepareAll(connection, [...texts, 'select nope'])).rejects.toThrow('statement 6')
  })

  test("a first use that comes late is parsed again in its own flight, and sees another client's change", async () => {
    const clock = stopClock()
    await admin('create table zip (code int)')
    const { wireTrace, sent } = messageLog()
    const connection = await testConnection(url, { wireTrace })
    const insert = 'insert into zip values ($1) returning code'
    await prepareAll(connection, [insert])
    await admin('alter table zip alter code type text')
    clock.ms += 1000
    sent()
    expect(await connection.queryOne(insert, ['00501'])).toEqual({ code: '00501' })
    await connection.queryOne(insert, ['1'])
    expect(sent()).toEqual([
      'Parse',
      'Describe',
      'Bind',
      'Execute',
      'Sync',
      'Close',
      'Bind',
      'Execute',
      'Sync',
    ])
  })
})

describe('prepareFromTable', () => {
  test('makes EXECUTE work, does no harm when called again, and outlives the cache', async () => {
    const connection = await testConnection(url, { statementCacheSize: 1 })
    await prepareFromTable(connection, 'odd schema.ready')
    await prepareFromTable(connection, 'odd schema.ready')
    for (const n of [1, 2, 3]) await connection.query(`select ${n}`)
    expect(await connection.queryOne('execute twice(21)')).toEqual({ n: 42 })
    expect(await admin('select from book')).toHaveLength(1)
  })

  test('lets each pool use its own table, and replaces a statement whose text differs', async () => {
    const from = (table) =>
      testPool(url, { afterConnect: (connection) => prepareFromTable(connection, table) })
    const [doubling, repeating] = [from(['odd schema', 'ready']), from('other')]
    expect(await repeating.queryOne("execute twice('4')")).toEqual({ n: '44' })
    await doubling.withConnection(async (connection) => {
      expect(await connection.queryOne("execute twice('4')")).toEqual({ n: 8 })
      await prepareFromTable(connection, 'other')
      expect(await connection.queryOne("execute twice('4')")).toEqual({ n: '44' })
    })
  })

  test.each(['delete from book', 'prepare bad as select nope', 'prepare bad as select 1; delete from book'])(
    'refuses the row %s by its name',
    async (statement) => {
      const connection = await testConnection(url)
      await connection.query("create temp table listed as select 'bad' as name, $1::text as statement", [
        statement,
      ])
      await expect(prepareFromTable(connection, 'listed')).rejects.toThrow('"bad"')
      expect(await admin('select from book')).toHaveLength(1)
    },
  )
})

describe('discard', () => {
  const dirty = `set work_mem = '9MB'; listen news; select pg_advisory_lock(1); create temp table scratch ();
    declare held cursor with hold for select 1; select nextval('counter'); set session authorization ${database}`
  const state = `select current_setting('work_mem') as work_mem, current_user::text, to_regclass('scratch')::text as scratch,
    (select count(*) from pg_listening_channels()) + (select count(*) from pg_cursors where name <> '')
      + (select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()) as leftovers`

  test('resets the session but keeps what PREPARE has made', async () => {
    const connection = await testConnection(url)
    const clean = await connection.queryOne(state)
    await connection.script(`prepare mine as select 1 as n; ${dirty}`)
    expect(await connection.queryOne(state)).toEqual({
      work_mem: '9MB',
      current_user: database,
      scratch: 'scratch',
      leftovers: '3',
    })
    await discard(connection)
    expect(await connection.queryOne(state)).toEqual(clean)
    expect(await connection.queryOne('execute mine')).toEqual({ n: 1 })
    await expect(connection.query('select lastval()')).rejects.toMatchObject({ code: '55000' })
  })

  test('keeps the cache of a session that has made nothing of its own', async () => {
    stopClock()
    const { wireTrace, sent } = messageLog()
    const connection = await testConnection(url, { wireTrace })
    await heat(() => connection.query('select id from book'))
    await connection.query(`set role ${database}`)
    await discard(connection)
    sent()
    await connection.query('select id from book')
    expect(sent()).toEqual(['Bind', 'Execute', 'Sync'])
  })

  test.each([
    ['a transaction', (pool, set) => pool.transaction((tx) => tx.query(...set))],
    ['a query', (pool, set) => pool.query(...set)],
    ['a batch', (pool, set) => pool.batch([set])],
    [
      'a stream',
      async (pool, set) => {
        for await (const _ of pool.stream(...set));
      },
    ],
  ])('discardOnRelease covers %s that changes the session', async (_, run) => {
    const pool = testPool(url, { max: 1, discardOnRelease: true })
    await run(pool, ["select set_config('app.tenant', $1, false)", ['a']])
    expect(await pool.queryOne("select current_setting('app.tenant') as tenant")).toEqual({ tenant: '' })
  })

  test('discardOnRelease costs a plain read or write nothing', async () => {
    const { wireTrace, sent } = messageLog()
    const pool = testPool(url, { max: 1, discardOnRelease: true, wireTrace, shouldPing: () => false })
    await pool.query('select id from book')
    await pool.query('delete from book where id < 0')
    await pool.query('select 1')
    expect(sent()).not.toContain('Query')
  })

  test("runs on release with discardOnRelease, and afterConnect's settings hold again", async () => {
    const afterConnect = (connection) => connection.query("set work_mem = '5MB'")
    const pool = testPool(url, { max: 1, discardOnRelease: true, afterConnect })
    const clean = await pool.queryOne(state)
    const pid = await pool.withConnection((connection) =>
      connection.script(dirty).then(() => connection.processId),
    )
    expect(await pool.queryOne(state)).toEqual({ ...clean, work_mem: '5MB' })
    expect(await pool.queryOne('select pg_backend_pid() as pid')).toEqual({ pid })
  })
})
