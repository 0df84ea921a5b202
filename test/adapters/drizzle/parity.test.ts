import { eq, sql } from 'drizzle-orm'
import { Cache } from 'drizzle-orm/cache/core'
import { date, integer, pgTable } from 'drizzle-orm/pg-core'
import { describe, expect, onTestFinished, test } from 'vitest'
import { author, book } from '../drizzle-shared/library.js'
import { paritySuite } from '../drizzle-shared/parity-suite.js'
import { version } from './version.js'

const { compare, pool, reset } = await paritySuite(version)

/** Keeps results as JSON, as a cache in another process would. */
class MemoryCache extends Cache {
  entries = new Map()
  events = []
  strategy = () => 'explicit' as const
  async get(key) {
    this.events.push(this.entries.has(key) ? 'hit' : 'miss')
    return this.entries.has(key) ? JSON.parse(this.entries.get(key)) : undefined
  }
  async put(key, result) {
    this.entries.set(key, JSON.stringify(result))
  }
  async onMutate({ tables }) {
    this.events.push(`outdated ${tables}`)
    this.entries.clear()
  }
}

describe('as on node-postgres, in 0.45 only', () => {
  test('casing names the columns', async () => {
    const cased = pgTable('author', { id: integer(), bornOn: date() })
    const rows = await compare((db) => db.select().from(cased).where(eq(cased.bornOn, '1950-01-02')), {
      config: { casing: 'snake_case' },
    })
    expect(rows).toEqual([{ id: 1, bornOn: '1950-01-02' }])
  })

  test('execute leaves dates and times as text', () =>
    compare((db) =>
      db.execute(
        sql`select added_at, added_at::date as day, array[price], interval '1 day' from book order by id`,
      ),
    ))

  test('a relational query filters and has extras', () =>
    compare((db) =>
      db.query.book.findFirst({
        where: (book, { eq }) => eq(book.title, 'Birch'),
        extras: { loud: sql`upper(${book.title})`.as('loud') },
      }),
    ))

  test('the cache answers a repeated select until a write or an invalidation', async () => {
    const cache = new MemoryCache()
    const seen = await compare(
      async (db) => {
        await db.$cache.invalidate({ tables: 'book' })
        cache.events = []
        const read = () => db.select().from(book).orderBy(book.id).$withCache()
        const rows = [await read(), await read()]
        await db.update(book).set({ title: 'New' })
        return [cache.events, rows, await read()]
      },
      { config: { cache } },
    )
    expect(seen[0]).toEqual(['miss', 'hit', 'outdated book', 'miss'])
  })
})

test('a write outdates the cache however it is run, and a select passed to query() skips it', async () => {
  onTestFinished(reset)
  const cache = new MemoryCache()
  const db = version.drizzle(pool, { cache })
  const write = () => db.update(author).set({ bornOn: null }).where(eq(author.id, 1))
  await pool.query(write())
  expect(await pool.queryOne(write().returning({ id: author.id }))).toEqual({ id: 1 })
  await pool.batch([write()])
  await db.batch([write()])
  for await (const _ of pool.stream(write()));
  await pool.query(db.select().from(author).$withCache())
  expect(cache.events).toEqual(Array(5).fill('outdated author'))
})
