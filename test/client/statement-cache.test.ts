import { beforeEach, describe, expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { messageLog, testConnection, testPool } from '../support/handles.js'
import { startProxy } from '../support/proxy.js'

const { url, admin } = await testDatabase()
beforeEach(() =>
  admin('drop table if exists item; create table item (id int, code int); insert into item values (1, 7)'),
)

const prepared = async (db) =>
  (await db.script('select statement from pg_prepared_statements order by 1'))[0].rows.map(
    (row) => row.statement,
  )

test('a warm query is one write, with no Parse', async () => {
  const proxy = await startProxy(url)
  const { wireTrace, sent } = messageLog()
  const connection = await testConnection(proxy.url, { wireTrace })
  await connection.query('select $1::int', [1])
  sent()
  proxy.links[0].sent.length = 0
  await connection.query('select $1::int', [2])
  expect(sent()).toEqual(['Bind', 'Execute', 'Sync'])
  expect(proxy.links[0].sent).toHaveLength(1)
})

test('the least recently used statement is closed when the cache is full', async () => {
  const connection = await testConnection(url, { statementCacheSize: 3 })
  for (const n of [1, 2, 3, 1, 4, 5]) await connection.query(`select ${n}`)
  expect(await prepared(connection)).toEqual(['select 1', 'select 4', 'select 5'])
})

test('a batch of more texts than the cache holds works, and leaves no more than that prepared', async () => {
  const connection = await testConnection(url, { statementCacheSize: 3 })
  const items = Array.from({ length: 10 }, (_, n) => [`select ${n} + $1::int as n`, [1]])
  for (let round = 0; round < 2; round++) {
    expect((await connection.batch(items)).map(({ rows }) => rows[0].n)).toEqual([
      1, 2, 3, 4, 5, 6, 7, 8, 9, 10,
    ])
    expect(await prepared(connection)).toHaveLength(3)
  }
})

test("prepare: false and statements: 'unnamed' leave nothing prepared", async () => {
  const cached = await testConnection(url)
  await cached.query('select $1::int', [1], { prepare: false })
  expect(await prepared(cached)).toEqual([])
  const unnamed = await testConnection(url, { statements: 'unnamed' })
  await unnamed.query('select $1::int', [1])
  expect(await prepared(unnamed)).toEqual([])
})

describe.each(['cached', 'unnamed'])('after DDL elsewhere, with %s statements', (statements) => {
  const select = 'select * from item where code = $1'
  const ways = {
    query: async (db, code) => (await db.query(select, [code])).rows,
    batch: async (db, code) => (await db.batch(['select 1', [select, [code]]]))[1].rows,
    async stream(db, code) {
      const rows = []
      for await (const row of db.stream(select, [code])) rows.push(row)
      return rows
    },
  }

  describe.each(Object.entries(ways))('%s', (_, run) => {
    test.each([
      ['a new column', 'alter table item add extra int default 5', 7, { id: 1, code: 7, extra: 5 }],
      ['a column of another type', 'alter table item alter code type text', '7', { id: 1, code: '7' }],
      [
        'text where a number was',
        "alter table item alter code type text using 'x'",
        'x',
        { id: 1, code: 'x' },
      ],
      [
        'a wider column',
        'alter table item alter code type int8 using 2^40',
        2 ** 40,
        { id: 1, code: String(2 ** 40) },
      ],
    ])('follows %s', async (_, ddl, code, row) => {
      const connection = await testConnection(url, { statements })
      await run(connection, 7)
      await admin(ddl)
      expect(await run(connection, code)).toEqual([row])
    })
  })
})

test('pipelined reads of a stale statement all succeed', async () => {
  const pool = testPool(url, { max: 2 })
  const readMany = () => Promise.all(Array.from({ length: 50 }, () => pool.queryOne('select * from item')))
  await readMany()
  await readMany()
  await admin('alter table item drop code')
  expect(await readMany()).toEqual(new Array(50).fill({ id: 1 }))
})

test('a statement that was deallocated unseen is prepared again', async () => {
  const connection = await testConnection(url)
  await connection.query('select id from item')
  await connection.query("do $$ begin execute 'deallocate all'; end $$")
  expect(await connection.queryOne('select id from item')).toEqual({ id: 1 })
})

test('in a transaction a stale statement fails once, and the next transaction works on any connection', async () => {
  const pool = testPool(url, { max: 2 })
  const read = () =>
    pool.transaction(async (tx) => [await tx.queryOne('select * from item'), await tx.queryOne('table item')])
  await Promise.all([read(), read()])
  await admin('alter table item drop code')
  await expect(read()).rejects.toMatchObject({ code: '0A000' })
  expect((await Promise.all([read(), read()])).flat()).toEqual(new Array(4).fill({ id: 1 }))
})

test("a transaction's own DDL, and its rollback, leave no statement stale", async () => {
  const pool = testPool(url, { max: 1 })
  const read = (tx) => tx.queryOne('select * from item')
  await read(pool)
  const tx = await pool.begin()
  await tx.query('alter table item drop code')
  expect(await read(tx)).toEqual({ id: 1 })
  await tx.rollback()
  expect(await pool.transaction(read)).toEqual({ id: 1, code: 7 })
})

test('DROP and CREATE through the pool leave none of its connections stale', async () => {
  const pool = testPool(url, { max: 2 })
  const [migrator, other] = await Promise.all([pool.acquire(), pool.acquire()])
  const insert = () =>
    other.transaction((tx) => tx.queryOne('insert into item (code) values ($1) returning code', ['007']))
  expect(await insert()).toEqual({ code: 7 })
  await migrator.script('drop table item; create table item (code text)')
  expect(await insert()).toEqual({ code: '007' })
  migrator.release()
  other.release()
})

test.each([
  ['date', 'timestamptz', new Date('2020-01-01T12:34:56Z')],
  ['int', 'text', '007'],
  ['real', 'float8', 0.123456789012],
])(
  'an unnamed statement follows a column that another client alters from %s to %s',
  async (before, after, value) => {
    await admin(`alter table item add value ${before}`)
    const connection = await testConnection(url)
    const insert = () =>
      connection.queryOne('insert into item (value) values ($1) returning value', [value], { prepare: false })
    expect(await insert()).not.toEqual({ value })
    await admin(`alter table item alter value type ${after}`)
    expect(await insert()).toEqual({ value })
  },
)

test.each([
  [{ seconds: 2 ** 33, milliseconds: 0.001 }, '2386092:56:32.000001'],
  [{ minutes: 2 ** 31 + 5 }, '35791394:13:00'],
])('the interval %o is stored alike by a cached and an unnamed statement', async (interval, text) => {
  const connection = await testConnection(url)
  for (const prepare of [true, false]) {
    expect(await connection.queryOne('select $1::interval::text as text', [interval], { prepare })).toEqual({
      text,
    })
  }
})

test('an unnamed statement sends JSON as text, whatever it holds', async () => {
  await admin('alter table item add value jsonb')
  const connection = await testConnection(url, { statements: 'unnamed' })
  const insert = () =>
    connection.queryOne('insert into item (value) values ($1) returning value', [[1, null]])
  await insert()
  await admin('alter table item alter value type text')
  expect(await insert()).toEqual({ value: '[1,null]' })
})

test.each(['cached', 'unnamed'])(
  "an array is written for each tenant's own column type, with %s statements",
  async (statements) => {
    await admin(`drop schema if exists a, b cascade; create schema a create table list (items text[]);
    create schema b create table list (items jsonb)`)
    const connection = await testConnection(url, { statements })
    const choose = (tenant) => [
      'select set_config(key, value, true) from jsonb_each_text($1)',
      [{ search_path: tenant }],
    ]
    const insert = ['insert into list values ($1) returning items', [[]]]
    for (const tenant of ['a', 'b', 'a', 'b']) {
      const inTransaction = await connection.transaction((tx) =>
        tx.query(...choose(tenant)).then(() => tx.query(...insert)),
      )
      const [, inBatch] = await connection.batch([choose(tenant), insert])
      expect([...inTransaction.rows, ...inBatch.rows]).toEqual([{ items: [] }, { items: [] }])
    }
  },
)

test("'now' in a string is the time of each run", async () => {
  const connection = await testConnection(url)
  const sql = "select 'now'::timestamptz = now() as same"
  expect([await connection.queryOne(sql), await connection.queryOne(sql)]).toEqual([
    { same: true },
    { same: true },
  ])
})

test('a literal is read in the time zone of each run', async () => {
  const connection = await testConnection(url, { options: '-c timezone=UTC' })
  const sql = "select '2020-01-02'::timestamptz as at"
  const [utc, tokyo] = [{ at: new Date('2020-01-02T00:00Z') }, { at: new Date('2020-01-01T15:00Z') }]
  expect(await connection.queryOne(sql)).toEqual(utc)
  const inTokyo = (tx) =>
    Promise.all([tx.query("select set_config('timezone', $1, true)", ['Asia/Tokyo']), tx.queryOne(sql)])
  for (const _ of ['cold', 'warm']) {
    expect((await connection.transaction(inTokyo))[1]).toEqual(tokyo)
    expect((await connection.batch(["set local time zone 'Asia/Tokyo'", sql]))[1].rows).toEqual([tokyo])
    expect(await connection.queryOne(sql)).toEqual(utc)
  }
})

describe.each(['cached', 'unnamed'])('with a schema for each tenant and %s statements', (statements) => {
  const insert =
    'insert into felt values ($1) returning mood, tableoid::regclass::oid = $2::regclass::oid as right'
  const ways = {
    'SET LOCAL': (db, tenant, run) =>
      db.transaction((tx) => tx.query(`set local search_path to ${tenant}`).then(() => run(tx))),
    set_config: (db, tenant, run) =>
      db.transaction((tx) =>
        tx.query('select set_config($1, $2, true)', ['search_path', tenant]).then(() => run(tx)),
      ),
    SET: (db, tenant, run) =>
      db
        .query(`set search_path to ${tenant}`)
        .then(() => db.transaction(run))
        .finally(() => db.query('reset search_path')),
  }

  test.each(Object.entries(ways))('one text serves every tenant that %s chooses', async (_, asTenant) => {
    for (const schema of ['a', 'b', 'home']) {
      await admin(`drop schema if exists ${schema} cascade; create schema ${schema};
        create type ${schema}.mood as enum ('${schema}'); create table ${schema}.felt (mood ${schema}.mood)`)
    }
    const connection = await testConnection(url, { statements, options: '-c search_path=home' })
    const feel = (tenant) => (tx) => tx.queryOne(insert, [tenant, `${tenant}.felt`])
    for (const tenant of ['a', 'b', 'a', 'b']) {
      expect(await connection.transaction(feel('home'))).toEqual({ mood: 'home', right: true })
      expect(await asTenant(connection, tenant, feel(tenant))).toEqual({ mood: tenant, right: true })
    }
    expect(await prepared(connection)).toHaveLength(statements === 'cached' ? 3 : 0)
  })
})

test('a statement that fails while it runs is not run again', async () => {
  const connection = await testConnection(url)
  await connection.query('create temp sequence runs')
  const sql = "select 1 / (nextval('runs') * $1)"
  await connection.query(sql, [1])
  await expect(connection.query(sql, [0])).rejects.toMatchObject({ code: '22012' })
  expect(await connection.queryOne("select currval('runs')::int as n")).toEqual({ n: 2 })
})
