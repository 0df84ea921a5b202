// What both versions can do, written from Drizzle's docs. Each case gets a database and returns what it saw.
import * as o from 'drizzle-orm'
import { eq, sql } from 'drizzle-orm'
import * as t from 'drizzle-orm/pg-core'
import { author, book, bookTotal, cheapBook, review, showSetting } from './library.js'

const onAuthor = eq(book.authorId, author.id)
const names = (db) => db.select({ name: author.name }).from(author).orderBy(author.id)
const ids = (db, table) => db.select({ id: table.id }).from(table)
const failure = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error,
  )

/** Cases that return one builder, which the tests of builders as queries run too. */
export const builderCases: Record<string, (db) => any> = {
  'a select of every column': (db) => db.select().from(book).orderBy(book.id),
  'a select of no rows': (db) => db.select().from(book).where(eq(book.id, 0)),
  'a select of some columns, renamed': (db) =>
    db.select({ b: book.title, a: book.id }).from(book).orderBy(book.id),
  'a select of one column twice': (db) => db.select({ a: book.id, b: book.id }).from(book).orderBy(book.id),
  'a select from a table in a schema': (db) => db.select().from(review).orderBy(review.id),
  'a select from a view': (db) => db.select().from(cheapBook).orderBy(cheapBook.id),
  'a select from SQL': (db) => db.select({ n: sql`n` }).from(sql`generate_series(1, ${3}::int) n`),
  'a nested selection': (db) =>
    db
      .select({
        id: book.id,
        info: { title: book.title, more: { at: book.addedAt, big: sql`upper(title)` } },
      })
      .from(book)
      .orderBy(book.id),
  'expressions, with and without mapping': (db) =>
    db
      .select({
        at: sql`${book.addedAt}`,
        mapped: sql`${book.addedAt}`.mapWith(book.addedAt),
        day: sql`${book.addedAt}::date`.as('day'),
        age: sql`interval '36 hours'`,
        number: sql`${book.price} * 2`.mapWith(Number),
        prices: sql`array[${book.price}]`,
        days: sql`array[${book.addedAt}::date]`,
        copies: sql`array[${book.copies}]`,
        object: sql`json_build_object('id', ${book.id})`,
        range: sql`int4range(1, 3)`,
        record: sql`row(1, 'a b')`,
      })
      .from(book)
      .orderBy(book.id),
  filters: (db) =>
    ids(db, book)
      .where(
        o.or(
          o.and(o.between(book.price, '5', '10'), o.ilike(book.title, 'a%'), o.isNotNull(book.addedAt)),
          o.and(
            o.inArray(book.id, [2, 3]),
            o.gt(book.addedAt, new Date('2021-01-01')),
            o.not(eq(book.copies, 3n)),
          ),
          o.inArray(book.id, []),
        ),
      )
      .orderBy(o.desc(book.id)),
  'array filters': (db) =>
    ids(db, book)
      .where(o.or(o.arrayContains(book.tags, ['a', 'b']), o.arrayOverlaps(book.tags, ['b', 'z'])))
      .orderBy(book.id),
  exists: (db) => names(db).where(o.exists(ids(db, book).where(onAuthor))),
  'limit and offset': (db) => ids(db, book).orderBy(book.id).limit(2).offset(1),
  distinct: (db) => db.selectDistinct({ id: book.authorId }).from(book).orderBy(book.authorId),
  'distinct on': (db) => db.selectDistinctOn([book.authorId]).from(book).orderBy(book.authorId, book.id),
  aggregates: (db) =>
    db
      .select({
        id: book.authorId,
        count: o.count(),
        distinct: o.countDistinct(book.price),
        sum: o.sum(book.price),
        avg: o.avg(book.price),
        last: o.max(book.addedAt),
      })
      .from(book)
      .groupBy(book.authorId)
      .having(({ count }) => o.gt(count, 0))
      .orderBy(book.authorId),
  'a locking select': (db) => ids(db, book).where(eq(book.id, 1)).for('update', { skipLocked: true }),
  ...Object.fromEntries(
    ['left', 'right', 'inner', 'full'].map((kind) => [
      `a join, ${kind}`,
      (db) => db.select().from(author)[`${kind}Join`](book, onAuthor).orderBy(author.id, book.id),
    ]),
  ),
  'a cross join': (db) =>
    db.select({ a: author.id, b: book.id }).from(author).crossJoin(book).orderBy(author.id, book.id),
  'a join with a partial, nested selection': (db) =>
    db
      .select({
        name: author.name,
        book: { at: book.addedAt, title: book.title },
        mixed: { title: book.title, name: author.name },
        withSql: { big: sql`upper(${book.title})`, id: book.id },
      })
      .from(author)
      .leftJoin(book, onAuthor)
      .orderBy(author.id, book.id),
  'a self join': (db) => {
    const next = t.alias(author, 'next')
    return db
      .select()
      .from(author)
      .leftJoin(next, eq(next.id, sql`${author.id} + 1`))
      .orderBy(author.id)
  },
  'a lateral join': (db) => {
    const first = db.select().from(book).where(onAuthor).orderBy(book.id).limit(1).as('first')
    return db.select().from(author).leftJoinLateral(first, sql`true`).orderBy(author.id)
  },
  'a subquery as the source': (db) => {
    const priced = db.select().from(book).where(o.isNotNull(book.price)).as('priced')
    return db.select().from(priced).orderBy(priced.id)
  },
  'a subquery as a field': (db) =>
    db
      .select({
        id: author.id,
        at: db.select({ at: book.addedAt }).from(book).where(eq(book.id, 1)).as('at'),
      })
      .from(author)
      .orderBy(author.id),
  'a CTE': (db) => {
    const totals = db.$with('totals').as(
      db
        .select({ id: book.authorId, total: o.count().as('total') })
        .from(book)
        .groupBy(book.authorId),
    )
    return db.with(totals).select().from(totals).orderBy(totals.id)
  },
  'a CTE that writes': (db) => {
    const gone = db.$with('gone').as(db.delete(book).where(eq(book.id, 2)).returning())
    return db.with(gone).select().from(gone)
  },
  ...Object.fromEntries(
    ['union', 'unionAll', 'intersect', 'intersectAll', 'except', 'exceptAll'].map((name) => [
      name,
      (db) => ids(db, book)[name](ids(db, author)).orderBy(sql`1`),
    ]),
  ),
  'an insert': (db) => db.insert(author).values([{ name: 'Di' }, { name: 'Ed', bornOn: new Date(0) }]),
  'an insert with returning': (db) =>
    db
      .insert(book)
      .values({
        title: 'Elm',
        copies: 5n,
        addedAt: new Date(1e12),
        tags: ['x y'],
        meta: [{ a: 1 }],
        price: '1.10',
      })
      .returning(),
  'an insert with computed defaults': (db) => db.insert(review).values({ bookId: 2 }).returning(),
  'an insert that does nothing on conflict': (db) =>
    db.insert(author).values({ name: 'Ann' }).onConflictDoNothing(),
  'an upsert': (db) =>
    db
      .insert(author)
      .values([{ name: 'Ann' }, { name: 'Di' }])
      .onConflictDoUpdate({ target: author.name, set: { bornOn: new Date('2000-01-01') } })
      .returning({ name: author.name, bornOn: author.bornOn }),
  'an insert from a select': (db) =>
    db
      .insert(author)
      .select(
        db
          .select({ id: sql`id + 10`.as('id'), name: sql`name || '2'`.as('name'), bornOn: author.bornOn })
          .from(author),
      ),
  'an update': (db) =>
    db
      .update(book)
      .set({ price: sql`${book.price} + ${1}`, meta: null })
      .where(o.lt(book.id, 3)),
  'an update with returning': (db) => db.update(review).set({ stars: 2 }).where(eq(review.id, 2)).returning(),
  'an update from another table': (db) =>
    db
      .update(book)
      .set({ title: author.name })
      .from(author)
      .where(o.and(onAuthor, eq(book.id, 3)))
      .returning(),
  'a delete': (db) => db.delete(review).where(eq(review.bookId, 1)),
  'a delete with returning': (db) => db.delete(book).where(eq(book.id, 1)).returning({ at: book.addedAt }),
  'a refresh': (db) => db.refreshMaterializedView(bookTotal),
  $count: (db) => db.$count(book),
  '$count with a filter that nothing passes': (db) => db.$count(book, eq(book.title, 'none')),
  '$count as a field': (db) =>
    db
      .select({ id: author.id, books: db.$count(book, onAuthor) })
      .from(author)
      .orderBy(author.id),
  'execute of SQL': (db) =>
    db.execute(sql`select id, title, price, tags from ${book} where ${book.id} in ${[1, 2]} order by 1`),
  'execute of text': (db) => db.execute("update author set name = name || ';' where id < 3"),
  'execute of a builder': (db) => db.execute(names(db)),
  'execute with arguments of every sort': (db) =>
    db.execute(
      sql`select ${1} as a, ${true} as b, ${null} as c, ${2n}::int as d, ${{ a: 1 }}::jsonb as e,
        ${new Date(0)}::timestamptz = 'epoch' as f, ${Buffer.from('hi')}::bytea as g, ${sql.param([1, 2])}::int[] as h`,
    ),
  findMany: (db) => db.query.book.findMany({ orderBy: (book) => book.id }),
  'findMany with nested relations': (db) =>
    db.query.author.findMany({
      orderBy: (author) => author.id,
      with: { books: { orderBy: (book) => book.id, with: { reviews: { orderBy: (review) => review.id } } } },
    }),
  'findMany with columns, a limit and an offset': (db) =>
    db.query.book.findMany({
      columns: { title: true, copies: true },
      with: { author: { columns: { id: false } } },
      orderBy: (book) => book.id,
      limit: 3,
      offset: 1,
    }),
  findFirst: (db) => db.query.book.findFirst({ orderBy: (book) => book.id, with: { author: true } }),
  'findFirst of nothing': (db) => db.query.book.findFirst({ offset: 9 }),
}

export const programCases: Record<string, (db) => Promise<unknown>> = {
  'a prepared select, run again with other values': async (db) => {
    const query = db
      .select()
      .from(book)
      .where(o.gte(book.id, sql.placeholder('id')))
      .orderBy(book.id)
      .limit(sql.placeholder('limit'))
      .prepare('books_from')
    return [await query.execute({ id: 1, limit: 1 }), await query.execute({ id: 3, limit: 5 })]
  },
  'a prepared insert, which maps its placeholders': (db) =>
    db
      .insert(book)
      .values({
        title: sql.placeholder('title'),
        addedAt: sql.placeholder('at'),
        meta: sql.placeholder('meta'),
      })
      .returning()
      .prepare('add_book')
      .execute({ title: 'Fir', at: new Date(5), meta: ['x'] }),
  'a prepared relational query': (db) =>
    db.query.book
      .findMany({ orderBy: (book) => book.id, limit: sql.placeholder('n'), with: { author: true } })
      .prepare('some_books')
      .execute({ n: 2 }),
  'placeholders given to execute': (db) =>
    ids(db, book)
      .where(eq(book.id, sql.placeholder('id')))
      .execute({ id: 2 }),
  'a builder that is changed after it has run': async (db) => {
    const query = db.select().from(author).orderBy(author.id).$dynamic()
    return [await query, await query.innerJoin(book, eq(book.id, author.id)).limit(1)]
  },
  'DDL and a materialized view': async (db) => {
    const created = await db.execute(sql`create table scratch (id int)`)
    await db.execute(sql`drop table scratch`)
    await db.refreshMaterializedView(bookTotal)
    return [created, await db.select().from(bookTotal)]
  },
  'a transaction that commits': (db) =>
    db.transaction(async (tx) => {
      await tx.insert(author).values({ name: 'Di' })
      return [
        await tx.$count(author),
        await db.$count(author),
        await tx.query.author.findMany({ orderBy: (a) => a.id }),
      ]
    }),
  'a callback that returns a builder': (db) =>
    db.transaction((tx) => tx.insert(author).values({ name: 'Di' })),
  'queries started together in a transaction': (db) =>
    db.transaction((tx) => Promise.all([tx.delete(review).execute(), tx.$count(book), names(tx)])),
  'nested transactions, one of which rolls back': (db) =>
    db.transaction(async (tx) => {
      await tx.transaction((kept) => kept.insert(author).values({ name: 'Di' }))
      const error = await failure(
        tx.transaction(async (inner) => {
          await inner.transaction((innermost) => innermost.insert(author).values({ name: 'Ed' }))
          inner.rollback()
        }),
      )
      return [error, await names(tx)]
    }),
  'a savepoint that absorbs a server error': (db) =>
    db.transaction(async (tx) => [
      await failure(tx.transaction((inner) => inner.insert(author).values({ name: 'Ann' }))),
      await tx.insert(author).values({ name: 'Di' }),
    ]),
  'the outer handle, used inside a nested transaction': (db) =>
    db.transaction((tx) => tx.transaction(() => tx.insert(author).values({ name: 'Di' }))),
  "a transaction's config": async (db) => {
    const seen = []
    for (const config of [
      { isolationLevel: 'serializable', accessMode: 'read only', deferrable: true },
      { isolationLevel: 'repeatable read', accessMode: 'read write', deferrable: false },
      { isolationLevel: 'read uncommitted' },
      {},
    ]) {
      await db.transaction(async (tx) => {
        for (const name of ['isolation', 'read_only', 'deferrable']) {
          seen.push(await tx.execute(showSetting(`transaction_${name}`)))
        }
      }, config)
    }
    return seen
  },
  setTransaction: (db) =>
    db.transaction(async (tx) => {
      await tx.setTransaction({ isolationLevel: 'serializable' })
      return tx.execute(showSetting('transaction_isolation'))
    }),
}

export const failingCases: Record<string, (db) => PromiseLike<unknown>> = {
  'a unique violation': (db) => db.insert(author).values({ name: 'Ann' }),
  'a check violation': (db) => db.update(book).set({ price: '-1' }).returning(),
  'a syntax error': (db) => db.execute('selec 1'),
  'text that is no value of the type': (db) => ids(db, book).where(eq(book.id, 'one' as any)),
  'a failing $count': (db) => db.$count(sql`nowhere`),
  'a missing placeholder': (db) => ids(db, book).limit(sql.placeholder('n')).prepare('limited').execute({}),
  'a mapper that throws': (db) => db.select({ n: sql`'x'`.mapWith(BigInt) }).from(book),
  'rollback()': (db) =>
    db.transaction(async (tx) => {
      await tx.delete(review)
      tx.rollback()
    }),
  'a callback that throws': (db) =>
    db.transaction(async (tx) => {
      await tx.delete(review)
      throw new RangeError('mine')
    }),
  'a write in a read-only transaction': (db) =>
    db.transaction((tx) => tx.delete(review), { accessMode: 'read only' }),
  'a constraint that fails at commit': (db) =>
    db.transaction(async (tx) => {
      await tx.execute(sql`set constraints all deferred`)
      await tx.insert(book).values({ title: 'Orphan', authorId: 99 })
    }),
}
