import 'reflect-metadata'
import pg from 'pgloom/pg'
import { DataSource, EntitySchema, In, QueryFailedError } from 'typeorm'
import { expect, test } from 'vitest'
import { failureOf, testPool } from '../../support/handles.js'
import { drivers } from './drivers.js'

const { compare, url, admin } = await drivers()

const nullable = (type, more = {}) => ({ type, nullable: true, ...more })
const Author = new EntitySchema({
  name: 'author',
  columns: { id: { type: 'int', primary: true, generated: true }, name: { type: 'text', unique: true } },
  relations: { books: { type: 'one-to-many', target: 'book', inverseSide: 'author', cascade: true } },
})
const Book = new EntitySchema({
  name: 'book',
  columns: {
    id: { type: 'bigint', primary: true, generated: true },
    title: { type: 'varchar', length: 40 },
    price: nullable('numeric', { precision: 8, scale: 2 }),
    tags: nullable('text', { array: true }),
    moods: nullable('enum', { enum: ['sad', 'glad'], array: true }),
    details: nullable('jsonb'),
    cover: nullable('bytea'),
    day: nullable('date'),
    local: nullable('timestamp'),
    instant: nullable('timestamptz'),
    length: nullable('interval'),
    shelf: nullable('point'),
    pages: nullable('int4range'),
    version: { type: 'int', version: true },
  },
  relations: { author: { type: 'many-to-one', target: 'author', inverseSide: 'books' } },
})

function open({ pg, url, pool }, more = {}) {
  const place = pool ? { extra: { pool } } : { url }
  return new DataSource({
    type: 'postgres',
    driver: pg,
    entities: [Author, Book],
    ...place,
    ...more,
  }).initialize()
}

const withSource = (work) =>
  compare(async (driver) => {
    const source = await open(driver, { dropSchema: true, synchronize: true })
    return work(source, source.getRepository(Author), source.getRepository(Book)).finally(() =>
      source.destroy(),
    )
  })

test('the schema is made and read back, and entities of every type round-trip', async () => {
  const instant = new Date('2021-03-04T05:06:07.008Z')
  const outcome = await withSource(async (source, authors, books) => {
    const full = {
      ...{ title: "It's", price: '9.50', tags: ['a,b', 'c"'], moods: ['glad'], details: { a: [1, null] } },
      ...{ cover: Buffer.from([0, 255]), day: '2020-02-29', local: instant, instant, length: '1 day 02:00' },
      ...{ shelf: '(1,2)', pages: '[1,5)' },
    }
    await authors.save({ name: 'Ann', books: [full, { title: 'Bare' }] })
    const updated = await books.update({ title: In(['Bare']) }, { price: '1' })
    return {
      pending: (await source.driver.createSchemaBuilder().log()).upQueries,
      found: await authors.find({ relations: { books: true }, order: { books: { title: 'DESC' } } }),
      page: await books.findAndCount({ order: { title: 'ASC' }, skip: 1, take: 1 }),
      total: await books.createQueryBuilder('b').select('sum(b.price)', 'sum').getRawOne(),
      affected: [updated.affected, (await books.delete({ title: 'none' })).affected],
      raw: await source.query('update author set name = $1 returning name', ['Bo']),
    }
  })
  expect(outcome.pending).toEqual([])
  expect(outcome.found[0].books[0]).toMatchObject({ local: instant, moods: ['glad'], price: '9.50' })
})

test('transactions commit, nest and roll back, and errors keep their fields', async () => {
  const outcome = await withSource(async (source, authors) => {
    await source.transaction('SERIALIZABLE', async (manager) => {
      await manager.insert(Author, { name: 'kept' })
      await failureOf(
        manager.transaction((inner) => inner.insert(Author, [{ name: 'lost' }, { name: 'kept' }])),
      )
    })
    const error = await failureOf(source.transaction((manager) => manager.insert(Author, { name: 'kept' })))
    return [await authors.find(), error instanceof QueryFailedError, error.code, error.detail, error.message]
  })
  expect(outcome.slice(0, 3)).toEqual([[{ id: 1, name: 'kept' }], true, '23505'])
})

test('a query builder streams through pg-query-stream', async () => {
  const rows = await withSource(async (_, authors) => {
    await authors.insert(Array.from({ length: 250 }, (_, n) => ({ name: `a${n}` })))
    return (await authors.createQueryBuilder('a').orderBy('a.id').stream()).toArray()
  })
  expect(rows).toHaveLength(250)
})

test("on a pgloom transaction, TypeORM's own transactions are savepoints", async () => {
  await (await open({ pg, url }, { synchronize: true })).destroy()
  const tx = await testPool(url).begin()
  const source = await open({ pg, pool: tx })
  await source.getRepository(Author).save({ name: 'Ann', books: [{ title: 'One' }] })
  await failureOf(source.getRepository(Author).save({ name: 'Ann' }))
  await source.destroy()
  expect((await tx.query('select title from book')).rows).toEqual([{ title: 'One' }])
  await tx.rollback()
  expect(await admin('table author')).toEqual([])
})
