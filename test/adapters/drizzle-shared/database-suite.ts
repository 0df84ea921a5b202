import { inspect } from 'node:util'
import { DrizzleQueryError, eq, sql, TransactionRollbackError } from 'drizzle-orm'
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres'
import { alias, withReplicas } from 'drizzle-orm/pg-core'
import pg from 'pg'
import { connect, createPool, DatabaseError } from 'pgloom'
import { afterAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { startProxy } from '../../support/proxy.js'
import { author, book, bookTotal, cheapBook, libraryDatabase, review } from './library.js'

export async function databaseSuite({ drizzle, config }) {
  const { url, admin, reset } = await libraryDatabase()
  const spans = []
  const start = (kind) => (event) => spans[spans.push({ ...event, kind, ends: 0 }) - 1]
  const end = (span, { error }) => Object.assign(span, { error, ends: span.ends + 1 })
  const tracer = {
    queryStart: start('query'),
    queryEnd: end,
    batchStart: start('batch'),
    batchEnd: end,
    transactionStart: start('transaction'),
    transactionEnd: end,
  }
  const pool = createPool(url, { max: 2, tracer })
  afterAll(() => pool.end())
  beforeEach(async () => {
    await reset()
    spans.length = 0
  })
  const db = drizzle({ client: pool, ...config })
  const authorNames = async () => (await admin('select name from author order by id')).map((row) => row.name)

  describe('drizzle()', () => {
    test.each([
      ['a URL', () => drizzle(url, config)],
      ['a URL object', () => drizzle(new URL(url), config)],
      ['a connection string', () => drizzle({ connection: url, ...config })],
      ['connection options', () => drizzle({ connection: { connectionString: url, max: 1 }, ...config })],
    ])('makes a pool from %s', async (_, open) => {
      const own = open()
      expect(await own.query.author.findMany()).toHaveLength(3)
      expect(own.$client.stats().total).toBe(1)
      await own.$client.end()
    })

    test('takes a pool first and its config second', async () => {
      const positional = drizzle(pool, config)
      expect(positional.$client).toBe(pool)
      expect(await positional.query.author.findMany()).toHaveLength(3)
      expect(await drizzle(pool).$count(author)).toBe(3)
    })

    test('takes a connection, and its transactions hold what is run on the database meanwhile', async () => {
      const connection = await connect(url)
      onTestFinished(() => connection.end())
      const single = drizzle(connection)
      const attempt = single.transaction(async (tx) => {
        await single.delete(review)
        expect(await tx.$count(review)).toBe(0)
        tx.rollback()
      })
      await expect(attempt).rejects.toThrow(TransactionRollbackError)
      expect(await single.$count(review)).toBe(3)
    })

    test('takes a transaction, in which its own are savepoints', async () => {
      await pool.transaction(async (tx) => {
        const inside = drizzle({ client: tx })
        await inside.insert(author).values({ name: 'Di' })
        const attempt = inside.transaction(async (savepoint) => {
          await savepoint.insert(author).values({ name: 'Ed' })
          savepoint.rollback()
        })
        await expect(attempt).rejects.toThrow(TransactionRollbackError)
        expect(await authorNames()).toEqual(['Ann', 'Bo', 'Cy'])
      })
      expect(await authorNames()).toEqual(['Ann', 'Bo', 'Cy', 'Di'])
    })

    test.each([
      ['undefined', () => drizzle(undefined)],
      ['undefined', () => drizzle({ client: undefined })],
      ["another driver's client", () => drizzle(new pg.Pool())],
      ["another driver's client", () => drizzle({ client: new pg.Pool() })],
      ['a promise', () => drizzle(Promise.resolve(pool))],
      ['a promise', () => drizzle({ client: Promise.resolve(pool) })],
    ])('refuses %s as its client', (given, open) => {
      expect(open).toThrow(
        expect.objectContaining({ code: 'INVALID_OPTION', message: expect.stringContaining(given) }),
      )
    })

    test("refuses a pool's options outside `connection`", () => {
      expect(() => drizzle({ connectionString: url })).toThrow('no option connectionString')
    })

    test('a mock builds SQL, and says why it cannot run it', async () => {
      const query = drizzle.mock().select({ id: book.id }).from(book).where(eq(book.id, 1))
      expect(query.toSQL()).toStrictEqual({
        sql: 'select "id" from "book" where "book"."id" = $1',
        params: [1],
      })
      await expect(query.execute()).rejects.toMatchObject({ cause: { code: 'NO_CLIENT' } })
    })

    test('logger: true prints each query', async () => {
      const print = vi.spyOn(console, 'log').mockImplementation(() => {})
      onTestFinished(() => print.mockRestore())
      await drizzle(pool, { logger: true }).execute(sql`select ${7}::int`)
      expect(print.mock.calls).toEqual([['Query: select $1::int -- params: [7]']])
    })

    test("a failed query's cause is pgloom's error", async () => {
      const error = await db
        .insert(author)
        .values({ name: 'Ann' })
        .catch((error) => error)
      expect(error).toBeInstanceOf(DrizzleQueryError)
      expect(error.cause).toBeInstanceOf(DatabaseError)
      expect(error.cause).toMatchObject({ code: '23505', constraint: 'author_name_key' })
    })

    test('printing a database or a builder shows no password', () => {
      const own = drizzle('postgres://app:hunter2@127.0.0.1/app')
      onTestFinished(() => own.$client.end())
      expect(inspect([own, own.select().from(book)], { depth: 8 })).not.toContain('hunter2')
    })

    test("Drizzle's decoding leaves the pool's other users alone, on the same text too", async () => {
      const query = db.select({ at: sql`added_at` }).from(book).where(sql`id = 2`)
      for (let round = 0; round < 2; round++) {
        expect(await query).toStrictEqual([{ at: '2021-06-07 13:39:10+05:30' }])
        expect(await pool.queryOne(query.toSQL().sql)).toStrictEqual({
          added_at: new Date('2021-06-07T08:09:10Z'),
        })
      }
    })

    test('select lists stay right when there are more of them than are remembered', async () => {
      const columns = ['title', 'authorId', 'price', 'copies', 'tags']
      for (let round = 0; round < 64; round++) {
        const picked = ['id', ...columns.filter((_, bit) => (round >> bit) & 1)]
        const { sql } = db
          .select(Object.fromEntries(picked.map((key) => [key, book[key]])))
          .from(book)
          .toSQL()
        expect(sql).toBe(`select ${picked.map((key) => `"${book[key].name}"`).join(', ')} from "book"`)
      }
    })

    test('withReplicas sends writes and batches to the primary', async () => {
      const replicaPool = createPool(url, { max: 1 })
      onTestFinished(() => replicaPool.end())
      const split = withReplicas(db, [drizzle(replicaPool)])
      expect(await (split.$replica ?? split).select().from(author)).toHaveLength(3)
      expect(spans).toEqual([])
      await split.insert(author).values({ name: 'Di' })
      await split.batch([split.delete(review)])
      expect(spans.map((span) => span.kind)).toEqual(['query', 'batch'])
    })
  })

  describe('transactions', () => {
    test("tx.$client is the same transaction, as pgloom's", async () => {
      const attempt = db.transaction(async (tx) => {
        await tx.$client.query('delete from press.review')
        expect(await tx.$count(review)).toBe(0)
        tx.rollback()
      })
      await expect(attempt).rejects.toThrow(TransactionRollbackError)
      expect(await db.$count(review)).toBe(3)
    })

    test('one that swallowed a failure rejects, since the server rolled it back', async () => {
      const attempt = db.transaction(async (tx) => {
        await tx.insert(author).values({ name: 'Di' })
        await tx.execute('selec').catch(() => {})
      })
      await expect(attempt).rejects.toThrow(DrizzleQueryError)
      expect(await authorNames()).toEqual(['Ann', 'Bo', 'Cy'])
    })

    test('a handle kept past its transaction runs nothing', async () => {
      const kept = await db.transaction(async (tx) => tx)
      await expect(kept.delete(review).execute()).rejects.toThrow(DrizzleQueryError)
      expect(await db.$count(review)).toBe(3)
    })
  })

  describe('db.batch', () => {
    test('gives what each builder resolves to, and logs each', async () => {
      const logged = []
      const logging = drizzle(pool, {
        ...config,
        logger: { logQuery: (sql) => logged.push(sql.split(' ')[0]) },
      })
      const results = await logging.batch([
        db.insert(author).values({ name: 'Di' }).returning({ id: author.id }),
        db.delete(review),
        db.$count(author),
        db.query.author.findFirst({ offset: 9 }),
        db.execute(sql`select ${1}::int as one`),
      ])
      expect(results).toMatchObject([
        [{ id: 4 }],
        { rowCount: 3, rows: [] },
        4,
        undefined,
        { rows: [{ one: 1 }] },
      ])
      expect(logged).toEqual(['insert', 'delete', 'select', 'select', 'select'])
    })

    test('is one round trip once its statements are prepared', async () => {
      const proxy = await startProxy(url)
      const connection = await connect(proxy.url)
      onTestFinished(() => connection.end())
      const run = () =>
        drizzle(connection).batch([db.delete(review), db.select().from(book), db.$count(author)])
      await run()
      proxy.links[0].sent.length = 0
      await run()
      expect(proxy.links[0].sent).toHaveLength(1)
    })

    test('is all or nothing, and names the query that failed', async () => {
      const insert = (name) => db.insert(author).values({ name })
      const error = await db.batch([db.delete(review), insert('Di'), insert('Ann')]).catch((error) => error)
      expect(error).toBeInstanceOf(DrizzleQueryError)
      expect(error).toMatchObject({ query: insert('Ann').toSQL().sql, cause: { code: '23505' } })
      expect(await authorNames()).toEqual(['Ann', 'Bo', 'Cy'])
    })

    test("a transaction's batch is part of it, whichever database built the items", async () => {
      const attempt = db.transaction(async (tx) => {
        expect((await tx.batch([db.delete(review), tx.$count(review)]))[1]).toBe(0)
        tx.rollback()
      })
      await expect(attempt).rejects.toThrow(TransactionRollbackError)
      expect(await db.$count(review)).toBe(3)
    })

    test('of nothing gives nothing', async () => {
      expect(await db.batch([])).toEqual([])
    })

    test('refuses an item that is no builder, before it runs any', async () => {
      for (const item of [Promise.resolve([]), 'select 1', undefined]) {
        await expect(db.batch([db.delete(review), item])).rejects.toMatchObject({
          code: 'INVALID_ARGUMENT',
          message: expect.stringContaining('item 1'),
        })
      }
      expect(await db.$count(review)).toBe(3)
    })
  })

  describe('tracing', () => {
    const authorIds = (db) => db.select({ id: author.id }).from(author)
    const cases = [
      ['SELECT', 'book', (db) => db.select().from(book)],
      ['SELECT', 'book', (db) => db.select().from(alias(book, 'b'))],
      [
        'SELECT',
        'book',
        (db) =>
          db
            .select()
            .from(book)
            .where(sql`author_id in ${authorIds(db)}`),
      ],
      ['SELECT', 'book', (db) => db.select({ id: book.id }).from(book).union(authorIds(db))],
      ['SELECT', 'cheap_book', (db) => db.select().from(cheapBook)],
      ['SELECT', undefined, (db) => db.select().from(authorIds(db).as('ids'))],
      ['SELECT', 'author', (db) => db.query.author.findFirst({ with: { books: true } })],
      ['SELECT', 'book', (db) => db.$count(book, sql`author_id in ${authorIds(db)}`)],
      ['INSERT', 'author', (db) => db.insert(author).values({ name: 'Ann' }).onConflictDoNothing()],
      ['UPDATE', 'book', (db) => db.update(book).set({ price: '1' })],
      ['DELETE', 'press.review', (db) => db.delete(review)],
      ['REFRESH', 'book_total', (db) => db.refreshMaterializedView(bookTotal)],
      [undefined, undefined, (db) => db.execute(sql`select 1 where 1 in ${authorIds(db)}`)],
    ]
    test.each(cases)('a call makes one span, of %s on %s (%#)', async (operation, table, build: any) => {
      await build(db)
      await pool.query(build(db))
      await pool.query(build(drizzleOnPg.mock(config)))
      const span = { kind: 'query', operation, table, ends: 1, error: undefined }
      expect(spans).toMatchObject([span, span, span])
    })

    test('a prepared query keeps its label while others are built', async () => {
      const prepared = db.select().from(book).prepare('all_books')
      db.delete(review).toSQL()
      await prepared.execute()
      await db.execute('select 1')
      expect(spans).toMatchObject([{ table: 'book' }, { operation: undefined, table: undefined }])
    })

    test("a failed query's span ends with the server's error", async () => {
      await expect(db.insert(author).values({ name: 'Ann' }).execute()).rejects.toThrow()
      expect(spans).toMatchObject([{ ends: 1, error: { code: '23505' } }])
    })

    test("a transaction's span is the parent of its queries and savepoints", async () => {
      await db.transaction(async (tx) => {
        await tx.select().from(book)
        await tx.transaction((inner) => inner.delete(review))
      })
      expect(spans.map((span) => [span.kind, spans.indexOf(span.parent), span.ends])).toEqual([
        ['transaction', -1, 1],
        ['query', 0, 1],
        ['transaction', 0, 1],
        ['query', 2, 1],
      ])
    })

    test('a batch is one span, with a label on each item', async () => {
      await db.batch([db.$count(book), db.delete(review)])
      const items = [
        { operation: 'SELECT', table: 'book' },
        { operation: 'DELETE', table: 'press.review' },
      ]
      expect(spans).toMatchObject([{ kind: 'batch', ends: 1, items }])
    })
  })
}
