import { discard, prepareAll, prepareFromTable, rewriteQuery, sql } from 'pgloom'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { failureOf, messageLog, testConnection, testPool } from '../support/handles.js'

const { url, admin, name: database } = await testDatabase()
await admin(`create table book (id int); insert into book values (1); create sequence counter;
  create role ${database}; create schema "odd schema";
  create table "odd schema".ready (name text, statement text);
  insert into "odd schema".ready values
    ('Twice', 'PREPARE Twice(int) AS select $1 * 2 as n'), ('wipe', '/* all */ prepare wipe as delete from book;');
  create table other as select 'twice' as name, 'prepare twice(text) as select $1 || $1 as n' as statement`)

describe('prepareAll', () => {
  test('takes one round trip, runs nothing, and spares the first queries their Parse', async () => {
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

  test('refuses more statements than the cache holds', async () => {
    const connection = await testConnection(url, { statementCacheSize: 1 })
    await expect(prepareAll(connection, ['select 1', 'select 2'])).rejects.toThrow(/statementCacheSize/)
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

  test('resets the session but keeps prepared statements', async () => {
    const { wireTrace, sent } = messageLog()
    const connection = await testConnection(url, { wireTrace })
    const clean = await connection.queryOne(state)
    await connection.script(`prepare mine as select 1 as n; ${dirty}`)
    expect(await connection.queryOne(state)).toEqual({
      work_mem: '9MB',
      current_user: database,
      scratch: 'scratch',
      leftovers: '3',
    })
    await discard(connection)
    sent()
    expect(await connection.queryOne(state)).toEqual(clean)
    expect(sent()).not.toContain('Parse')
    expect(await connection.queryOne('execute mine')).toEqual({ n: 1 })
    await expect(connection.query('select lastval()')).rejects.toMatchObject({ code: '55000' })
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
