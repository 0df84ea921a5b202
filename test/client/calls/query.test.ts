import { connect, createPool, DatabaseError, isQueryRewriter, PgloomError, rewriteQuery } from 'pgloom'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { testDatabase } from '../../support/database.js'
import { failureOf, testConnection, testPool } from '../../support/handles.js'
import { startProxy } from '../../support/proxy.js'

const { url, admin } = await testDatabase()
await admin(`create table book (id int primary key, title text not null);
  insert into book values (1, 'Emma'), (2, 'Ulysses');
  create table child (id int references book deferrable initially deferred)`)

const handles = {
  'a pool': () => testPool(url),
  'a connection': () => testConnection(url),
  'a pool with unnamed statements': () => testPool(url, { statements: 'unnamed' }),
}

describe.each(Object.entries(handles))('on %s', (_, open) => {
  test('a result has rows, a count, the command and the fields, cold and warm alike', async () => {
    const db = await open()
    const run = () => db.query('select id, title from book where id <= $1 order by id', [2])
    const cold = await run()
    expect(cold).toMatchObject({ rowCount: 2, command: 'SELECT' })
    expect(cold.rows).toEqual([
      { id: 1, title: 'Emma' },
      { id: 2, title: 'Ulysses' },
    ])
    expect(cold.fields.map(({ name, dataTypeID }) => [name, dataTypeID])).toEqual([
      ['id', 23],
      ['title', 25],
    ])
    expect(await run()).toEqual(cold)
  })

  test('a write counts its rows, and an empty text gives an empty result', async () => {
    const db = await open()
    expect(await db.query('update book set title = title where id > $1', [0])).toEqual({
      rows: [],
      rowCount: 2,
      command: 'UPDATE',
      fields: [],
    })
    expect(await db.query(' -- nothing')).toEqual({ rows: [], rowCount: 0, command: '', fields: [] })
    expect(await db.query('show search_path')).toMatchObject({ rowCount: 1, command: 'SHOW' })
  })

  test('queryOne and queryMaybeOne insist on the number of rows', async () => {
    const db = await open()
    const sql = 'select id from book where id <= $1'
    expect(await db.queryOne(sql, [1])).toEqual({ id: 1 })
    expect(await db.queryMaybeOne(sql, [0])).toBeUndefined()
    await expect(db.queryOne(sql, [0])).rejects.toMatchObject({ code: 'NO_ROWS' })
    await expect(db.queryOne(sql, [2])).rejects.toMatchObject({ code: 'TOO_MANY_ROWS' })
    await expect(db.queryMaybeOne(sql, [2])).rejects.toMatchObject({ code: 'TOO_MANY_ROWS' })
  })

  test('query gives the last result of several statements, and script gives them all', async () => {
    const db = await open()
    const text = "select 1 as a; update book set title = title; select 'b' as b"
    expect((await db.query(text, [])).rows).toEqual([{ b: 'b' }])
    expect(
      (await db.script(text)).map(({ command, rows, fields }) => [command, rows, fields.length]),
    ).toEqual([
      ['SELECT', [{ a: 1 }], 1],
      ['UPDATE', [], 0],
      ['SELECT', [{ b: 'b' }], 1],
    ])
    expect(await db.script('')).toEqual([])
  })

  test('a script decodes a type that it has only just made', async () => {
    const db = await open()
    const results = await db.script(`drop type if exists mood; create type mood as enum ('ok', 'sad');
      select array['ok', 'sad']::mood[] as moods`)
    expect(results[2].rows).toEqual([{ moods: ['ok', 'sad'] }])
  })

  test("a server error is a DatabaseError with node-postgres's fields, and the handle stays usable", async () => {
    const db = await open()
    const error = await failureOf(db.query("insert into book values ($1, 'again')", [1]))
    expect(error).toBeInstanceOf(DatabaseError)
    expect(error).toMatchObject({ code: '23505', constraint: 'book_pkey', table: 'book', safeToRetry: false })
    expect(error.detail).toContain('(id)=(1)')
    await expect(db.query('select nope from book')).rejects.toMatchObject({ code: '42703', position: '8' })
    expect(await db.queryOne('select 1 as one')).toEqual({ one: 1 })
  })

  test('a deferred constraint that fails at the commit of a lone statement rejects it', async () => {
    const db = await open()
    await expect(db.query('insert into child values ($1) returning id', [99])).rejects.toMatchObject({
      code: '23503',
    })
  })

  test("an error's stack shows the caller's own line", async () => {
    const db = await open()
    const calls = [
      () => db.query('select 1 / $1', [0]),
      () => db.queryOne('select 1 where false'),
      () => db.script('nonsense'),
      () => db.batch([['select 1 / $1', [0]]]),
      () => db.stream('select 1 / $1', [0]).next(),
      () => db.copyFrom('nowhere', ['a'], []),
      () => db.describe('nonsense'),
      () => db.transaction((tx) => tx.query('insert into child values (99)')),
    ]
    for (const call of calls) {
      const theCallersFunction = async () => void (await call())
      expect((await failureOf(theCallersFunction())).stack, String(call)).toMatch(
        /theCallersFunction .*query\.test\.ts/,
      )
    }
  })

  test.each([
    [
      'too few arguments',
      ['select $1::int, $2::int', [1]],
      'WRONG_ARGUMENT_COUNT',
      /takes 2 arguments; given: 1/,
    ],
    ['too many arguments', ['select 1', [1]], 'WRONG_ARGUMENT_COUNT', /takes 0 arguments/],
    [
      'over 65,535 arguments',
      ['select 1', new Array(65_536).fill(1)],
      'TOO_MANY_ARGUMENTS',
      /any\(\$1\).*copyFrom/,
    ],
    ['arguments in a plain object', ['select 1', { a: 1 }], 'INVALID_QUERY', /namedArgs/],
    ['an object that is no query', [{ text: 'select 1' }], 'INVALID_QUERY', /QueryRewriter/],
    ['a NUL in the text', ['select 1\0'], 'INVALID_TEXT', /NUL/],
    ['COPY FROM STDIN', ['copy book from stdin'], 'COPY_NOT_ALLOWED', /copyIn/],
    ['COPY TO STDOUT', ['select 1; copy book to stdout'], 'COPY_NOT_ALLOWED', /copyOut/],
    ['a bad rowMode', ['select 1', [], { rowMode: 'arrays' }], 'INVALID_OPTION', /rowMode/],
    ['a bad timeout', ['select 1', [], { timeoutMs: -1 }], 'INVALID_OPTION', /timeoutMs/],
    ['a bad schema', ['select 1', [], { schema: {} }], 'INVALID_OPTION', /schema/],
  ])('%s gets a clear error', async (_, call, code, message) => {
    const db = await open()
    const error = await failureOf(db.query(...call))
    expect(error).toBeInstanceOf(PgloomError)
    expect([error.code, error.message]).toEqual([code, expect.stringMatching(message)])
    expect(await db.queryOne('select 1 as one')).toEqual({ one: 1 })
  })

  test('65,535 arguments work', async () => {
    const db = await open()
    const args = Array.from({ length: 65_535 }, (_, index) => index)
    const sql = `select cardinality(array[${args.map((index) => `$${index + 1}::int`)}]) as n`
    expect(await db.queryOne(sql, args)).toEqual({ n: 65_535 })
  })

  test('rowMode and schema shape the rows', async () => {
    const db = await open()
    const sql = 'select id, title from book where id = $1'
    expect(await db.queryOne(sql, [1], { rowMode: 'array' })).toEqual([1, 'Emma'])
    expect(await db.queryOne(sql, [1], { schema: z.object({ id: z.coerce.string() }) })).toEqual({ id: '1' })
    await expect(db.query(sql, [1], { schema: z.object({ title: z.number() }) })).rejects.toThrow(
      /row 1.*"title"/,
    )
  })

  test('describe gives the types and runs nothing', async () => {
    const db = await open()
    const { parameters, fields } = await db.describe('delete from book where id = $1 returning title')
    expect(parameters).toEqual([{ dataTypeID: 23, typeName: 'int4' }])
    expect(fields).toMatchObject([{ name: 'title', typeName: 'text' }])
    expect(await admin('select from book')).toHaveLength(2)
  })
})

describe('a QueryRewriter', () => {
  class Titles {
    async [rewriteQuery]() {
      return {
        sql: 'select title from book where id > $1 order by id',
        args: [0],
        mapRows: (rows) => rows.map((row) => row.title),
      }
    }
  }

  test("of the user's own is a query", async () => {
    expect(isQueryRewriter(new Titles())).toBe(true)
    expect((await testPool(url).query(new Titles())).rows).toEqual(['Emma', 'Ulysses'])
  })

  test('that throws rejects the call with that error, and nothing is sent', async () => {
    const pool = testPool(url)
    const error = new Error('no')
    const thrower = () => {
      throw error
    }
    await expect(pool.query({ [rewriteQuery]: thrower })).rejects.toBe(error)
    await expect(pool.query({ [rewriteQuery]: async () => thrower() })).rejects.toBe(error)
    await expect(pool.query({ [rewriteQuery]: () => undefined })).rejects.toMatchObject({
      code: 'INVALID_QUERY',
    })
    expect(pool.stats().total).toBe(0)
  })

  test('that never answers is ended by the timeout', async () => {
    const stuck = { [rewriteQuery]: () => new Promise(() => {}) }
    await expect(testPool(url).query(stuck, { timeoutMs: 5 })).rejects.toMatchObject({
      code: 'QUERY_TIMEOUT',
    })
  })
})

describe('a connection', () => {
  test('runs calls in the order made, cold or warm, without being awaited', async () => {
    const connection = await testConnection(url)
    const count = () => connection.queryOne('select count(*)::int as n from pg_temp.seen')
    const [, first, , second, , third] = await Promise.all([
      connection.query('create temp table seen (n int)'),
      count(),
      connection.query('insert into seen values ($1)', [1]),
      count(),
      connection.query('insert into seen values ($1)', [2]),
      count(),
    ])
    expect([first.n, second.n, third.n]).toEqual([0, 1, 2])
  })

  test('finishes its calls when ended, and refuses later ones', async () => {
    const connection = await connect(url)
    const running = connection.queryOne('select 1 as one')
    await connection.end()
    expect(await running).toEqual({ one: 1 })
    await expect(connection.query('select 1')).rejects.toMatchObject({ code: 'CONNECTION_ENDED' })
    await connection.end()
  })

  test('reads replies that arrive a few bytes at a time', async () => {
    const proxy = await startProxy(url)
    proxy.split = 3
    const connection = await testConnection(proxy.url)
    const rows = await Promise.all(
      [1, 2, 3].map((n) => connection.queryOne("select repeat('é', $1) as s", [n * 20])),
    )
    expect(rows.map(({ s }) => s)).toEqual([20, 40, 60].map((n) => 'é'.repeat(n)))
  })

  test('passes notices to onNotice, whatever that throws', async () => {
    const notices = []
    const onNotice = (notice) => {
      notices.push(notice)
      throw new Error('ignored')
    }
    const connection = await testConnection(url, { onNotice })
    await connection.query("do $$ begin raise notice 'hello'; end $$")
    expect(notices).toMatchObject([{ message: 'hello', severity: 'NOTICE' }])
  })
})

test.each([
  { max: 0 },
  { min: 11 },
  { pipeline: 'yes' },
  { statements: 'none' },
  { acquireTimeoutMs: -1 },
  { timeoutMs: -1 },
  { maxUses: 0.5 },
  { pooler: 1 },
  { ping: 1 },
])('the pool option %o is refused by name', (options) => {
  expect(() => createPool(url, options)).toThrow(Object.keys(options)[0])
})
