import { readdirSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { eq, sql } from 'drizzle-orm'
import { int as mysqlInt, mysqlTable } from 'drizzle-orm/mysql-core'
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql-proxy'
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres'
import { QueryBuilder } from 'drizzle-orm/pg-core'
import { drizzle as drizzleOnProxy } from 'drizzle-orm/pg-proxy'
import pg from 'pg'
import { createPool, DatabaseError, isQueryRewriter, prepareAll, rewriteQuery } from 'pgloom'
import { afterAll, beforeEach, describe, expect, test } from 'vitest'
import { z } from 'zod'
import { author, book, libraryDatabase, review } from './library.js'
import { builderCases } from './parity-cases.js'
import { oddTypes } from './parity-suite.js'

/** The rows that a builder's own result stands for. */
const rowsOf = (own) => (own === undefined ? [] : Array.isArray(own) ? own : own.command ? own.rows : [own])

async function collect(stream) {
  const rows = []
  for await (const row of stream) rows.push(row)
  return rows
}

export async function buildersSuite({ drizzle, config, packageName, baseClasses }) {
  const { url, admin, reset } = await libraryDatabase()
  const started = []
  const pool = createPool(url, { max: 2, tracer: { queryStart: (event) => started.push(event.sql) } })
  const oddPool = createPool(url, { max: 1, types: oddTypes })
  const pgPool = new pg.Pool({ connectionString: url, max: 1 })
  afterAll(() => Promise.all([pool.end(), oddPool.end(), pgPool.end()]))
  beforeEach(reset)

  const db = drizzle({ client: pool, ...config })
  // It has no client, so a builder that ran anywhere but on the given handle would fail.
  const mock = drizzle.mock(config)
  const onPg = drizzleOnPg({ client: pgPool, ...config })

  describe('builders as queries', () => {
    test('prepareAll takes a builder whose placeholders have no values', async () => {
      const byId = db
        .select()
        .from(author)
        .where(eq(author.id, sql.placeholder('id')))
      const { rowCount } = await pool.withConnection(async (connection) => {
        await prepareAll(connection, [byId])
        return connection.query('select from pg_prepared_statements where statement = $1', [byId.toSQL().sql])
      })
      expect(rowCount).toBe(1)
    })

    for (const [name, build] of Object.entries(builderCases)) {
      test(`${name} gives its own rows in query, batch and stream, whichever database built it`, async () => {
        const own = await build(onPg)
        const rows = rowsOf(own)
        const reads = Array.isArray(own) && !/insert|update|upsert|delete|writes/.test(name)
        const afresh = (run) => (reads ? run() : reset().then(run))

        started.length = 0
        const result = await afresh(() => pool.query(build(mock)))
        expect(result.rows).toStrictEqual(rows)
        expect(started).toHaveLength(1)
        if (own?.command) expect(result).toMatchObject({ command: own.command, rowCount: own.rowCount ?? 0 })

        expect((await afresh(() => pool.query(build(onPg)))).rows).toStrictEqual(rows)
        expect((await afresh(() => pool.batch([build(mock)])))[0].rows).toStrictEqual(rows)
        expect(await afresh(() => collect(pool.stream(build(mock), { chunkSize: 1 })))).toStrictEqual(rows)
        expect((await afresh(() => oddPool.query(build(mock)))).rows).toStrictEqual(rows)
        const [batched] = await afresh(() => db.batch([build(db)]))
        expect(own?.command ? batched.rows : batched).toStrictEqual(own?.command ? rows : own)
      })
    }

    test('queryOne and queryMaybeOne give the row of findFirst, and the number of $count', async () => {
      expect(await pool.queryOne(mock.$count(book))).toBe(4)
      const first = mock.query.author.findFirst({ columns: { name: true }, orderBy: (author) => author.id })
      expect(await pool.queryOne(first)).toStrictEqual({ name: 'Ann' })
      expect(await pool.queryMaybeOne(mock.query.author.findFirst({ offset: 9 }))).toBeUndefined()
    })

    test('a schema sees the mapped rows', async () => {
      const query = mock.select({ at: book.addedAt }).from(book).where(eq(book.id, 1))
      const schema = z.object({ at: z.date() }).transform(({ at }) => at.getUTCFullYear())
      expect(await pool.queryOne(query, { schema })).toBe(2020)
      await expect(pool.query(query, { schema: z.object({ at: z.string() }) })).rejects.toThrow(/string/)
    })

    test('a sql fragment is a query, as objects or as arrays', async () => {
      const query = sql`select ${book.title} from ${book} where ${eq(book.addedAt, new Date('2021-06-07T08:09:10Z'))}`
      expect((await pool.query(query)).rows).toStrictEqual([{ title: 'Birch' }])
      expect((await pool.query(query, { rowMode: 'array' })).rows).toStrictEqual([['Birch']])
    })

    test('a select from a standalone QueryBuilder is mapped like any other', async () => {
      const query = new QueryBuilder().select().from(book).orderBy(book.id)
      expect((await pool.query(query)).rows).toStrictEqual(await onPg.select().from(book).orderBy(book.id))
    })

    test('a prepared query with no placeholders is a query', async () => {
      const prepared = mock
        .select({ bornOn: author.bornOn })
        .from(author)
        .where(eq(author.id, 1))
        .prepare('born')
      expect(await pool.queryOne(prepared)).toStrictEqual({ bornOn: new Date('1950-01-02') })
    })

    test("another driver's builder still runs on that driver afterwards", async () => {
      const query = onPg.select().from(book).orderBy(book.id)
      const before = await query
      expect((await pool.query(query)).rows).toStrictEqual(before)
      started.length = 0
      expect(await query).toStrictEqual(before)
      expect(started).toEqual([])
    })

    test('a write runs once, in the transaction that it was given to', async () => {
      const attempt = pool.transaction(async (tx) => {
        await tx.query(db.insert(review).values({ bookId: 4 }))
        expect(await tx.queryOne(db.$count(review))).toBe(4)
        expect(await db.$count(review)).toBe(3)
        throw new RangeError('undo')
      })
      await expect(attempt).rejects.toThrow(RangeError)
      expect(await admin('select id from press.review where book_id = 4')).toEqual([])
    })

    test('concurrent builders each get their own rows', async () => {
      const wanted = Array.from({ length: 100 }, (_, index) => (index % 4) + 1)
      const select = (id) =>
        mock
          .select({ [`id${id}`]: book.id })
          .from(book)
          .where(eq(book.id, id))
      const rows = await Promise.all(wanted.map((id) => pool.queryOne(select(id))))
      expect(rows).toStrictEqual(wanted.map((id) => ({ [`id${id}`]: id })))
    })

    test("the server's error is not wrapped", async () => {
      await expect(pool.query(mock.insert(author).values({ name: 'Ann' }))).rejects.toThrow(DatabaseError)
    })

    test('a placeholder with no value rejects the call', async () => {
      const query = mock.select().from(book).limit(sql.placeholder('n'))
      await expect(pool.query(query)).rejects.toThrow('No value for placeholder "n"')
    })

    test('a builder is refused as the arguments of other text', async () => {
      await expect(pool.query('select 1', mock.delete(review))).rejects.toMatchObject({
        code: 'INVALID_ARGUMENT',
      })
      expect(await db.$count(review)).toBe(3)
    })

    test('builders of drivers that decode differently are refused', async () => {
      const unused = async () => ({ rows: [] })
      const onProxy = drizzleOnProxy(unused)
      for (const builder of [
        onProxy.select().from(book),
        onProxy.$count(book),
        onPg.select().from(book).prepare('foreign'),
        drizzleOnMysql(unused).$count(mysqlTable('book', { id: mysqlInt() })),
      ]) {
        await expect(pool.query(builder)).rejects.toMatchObject({ code: 'UNSUPPORTED_BUILDER' })
      }
    })

    test('the added method is not enumerable', () => {
      const descriptor = Object.getOwnPropertyDescriptor(Object.getPrototypeOf(sql`x`), rewriteQuery)
      expect(descriptor).toMatchObject({ enumerable: false, value: expect.any(Function) })
    })

    test('every class in pg-core that can be awaited or executed is a query', async () => {
      const root = process.env.LOWEST_PEER ?? dirname(createRequire(import.meta.url).resolve(packageName))
      const files = readdirSync(join(root, 'pg-core'), { recursive: true, encoding: 'utf8' }).filter(
        (file) => file.endsWith('.js') && !/^(columns|effect)/.test(file),
      )
      const runnable = new Map()
      for (const file of files) {
        for (const value of Object.values<any>(await import(join(root, 'pg-core', file)))) {
          const prototype = typeof value === 'function' ? value.prototype : undefined
          if (!prototype || /(Database|Session|Transaction)$/.test(value.name)) continue
          if (['then', 'execute', '_prepare', 'toSQL'].some((method) => method in prototype)) {
            runnable.set(value.name, prototype)
          }
        }
      }
      expect(runnable.size).toBeGreaterThanOrEqual(8)
      const missed = [...runnable]
        .filter(([, prototype]) => !isQueryRewriter(prototype))
        .map(([name]) => name)
      expect(missed.sort()).toEqual([...baseClasses].sort())

      // A new kind of `sql` would inherit the method, and give a fragment's rows in place of its own.
      const fragmentMethod = sql``[rewriteQuery]
      const asFragments = [...runnable].filter(
        ([, each]) => 'then' in each && each[rewriteQuery] === fragmentMethod,
      )
      expect(asFragments.map(([name]) => name)).toEqual([])
    })
  })
}
