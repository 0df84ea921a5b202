import { eq, sql } from 'drizzle-orm'
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres'
import { nodePgCodecs } from 'drizzle-orm/node-postgres/codecs'
import { date, integer, numeric, pgTable, procedure, snakeCase, timestamp } from 'drizzle-orm/pg-core'
import { describe, expect, onTestFinished, test } from 'vitest'
import { author, book, mood } from '../drizzle-shared/library.js'
import { builderCases, failingCases } from '../drizzle-shared/parity-cases.js'
import { paritySuite } from '../drizzle-shared/parity-suite.js'
import { version } from './version.js'

const { compare, pool, pgPool, admin, reset } = await paritySuite(version)
const twice = procedure('twice', { n: integer() }, () => {})
const inCents = { ...nodePgCodecs, numeric: { normalize: (text) => text * 100 } }

describe('as on node-postgres, in 1.0 only', () => {
  test("a table's casing names its columns", async () => {
    const cased = snakeCase.table('author', { id: integer(), bornOn: date() })
    const rows = await compare((db) => db.select().from(cased).where(eq(cased.bornOn, '1950-01-02')))
    expect(rows).toEqual([{ id: 1, bornOn: '1950-01-02' }])
  })

  test('an aliased column and a comment are written out', () =>
    compare((db) =>
      db
        .select({ id: book.id, title: book.title.as('name') })
        .from(book)
        .orderBy(book.id)
        .comment('hi'),
    ))

  test.each(['arrays', 'objects', 'raw'])('execute gives %s', (mode) =>
    compare((db) => db.execute(sql`select id, added_at, meta from book order by id`, mode)),
  )

  test('call gives the out parameters', async () => {
    expect(await compare((db) => db.call(twice, { n: 21 }))).toEqual({ p_result: 42 })
    expect(await pool.queryOne(version.drizzle.mock().call(twice, { n: 2 }))).toEqual({ p_result: 4 })
  })

  test('a relational query filters by relations and has extras', () =>
    compare((db) =>
      db.query.author.findMany({
        where: { books: { price: { lt: '6' } } },
        extras: { loud: (author) => sql`upper(${author.name})` },
        with: { books: true },
      }),
    ))

  test('arrays keep their nulls and their quoting', async () => {
    const table = pgTable('lists', {
      moods: mood().array(),
      prices: numeric().array(),
      times: timestamp().array(),
    })
    await admin(`create table lists as select
      array['NULL', null, 'a "b", c']::mood[] as moods, '{1.10,NULL}'::numeric[] as prices, '{NULL}'::timestamp[] as times`)
    expect(await compare((db) => db.select().from(table))).toEqual([
      { moods: ['NULL', null, 'a "b", c'], prices: ['1.10', null], times: [null] },
    ])
  })

  test.each(['a join, full', 'findMany with nested relations'])('%s maps the same with jit', (name) =>
    compare(builderCases[name], { config: { jit: true } }),
  )

  test('paramsInErrors puts the arguments in the error', () =>
    compare(failingCases['a unique violation'], { fails: true, config: { paramsInErrors: true } }))

  test("the app's codecs are used, also for a builder of node-postgres's", async () => {
    const price = (db) => db.select({ price: book.price }).from(book).where(eq(book.id, 1))
    expect(await compare(price, { config: { codecs: inCents } })).toEqual([{ price: 950 }])
    expect(await pool.queryOne(price(drizzleOnPg({ client: pgPool, codecs: inCents })))).toEqual({
      price: 950,
    })
  })
})

test('a transaction can start from a snapshot', async () => {
  onTestFinished(reset)
  const db = version.drizzle(pool)
  const isolationLevel = 'repeatable read'
  await db.transaction(
    async (first) => {
      const [[snapshot]] = await first.execute('select pg_export_snapshot()', 'arrays')
      await admin("insert into author (name) values ('Di')")
      expect(await db.transaction((tx) => tx.$count(author), { isolationLevel, snapshot })).toBe(3)
      expect(await db.$count(author)).toBe(4)
    },
    { isolationLevel },
  )
})

test('a prepared query with bound values runs in query and in db.batch', async () => {
  const db = version.drizzle(pool)
  const byId = db
    .select({ name: author.name })
    .from(author)
    .where(eq(author.id, sql.placeholder('id')))
    .prepare()
  expect(await pool.queryOne(byId.bind({ id: 2 }))).toEqual({ name: 'Bo' })
  expect(await db.batch([byId.bind({ id: 1 }), byId.bind({ id: 9 })])).toEqual([[{ name: 'Ann' }], []])
})

test('execute takes a timestamp or a date as UTC, as the columns do', async () => {
  const rows = await version
    .drizzle(pool)
    .execute("select timestamp '2020-01-02 03:04', date '2020-01-02'", 'arrays')
  expect(rows).toEqual([[new Date('2020-01-02T03:04Z'), new Date('2020-01-02')]])
})
