import createKnex from 'knex'
import { createPool } from 'pgloom'
import { knex } from 'pgloom/knex'
import { afterAll, expect, test } from 'vitest'
import { checkExamples } from '../../support/check-examples.js'
import { testDatabase } from '../../support/database.js'
import { pageExamples } from '../../support/doc-examples.js'

const { url, admin } = await testDatabase()
await admin("create table book (id int, title text); insert into book values (1, 'Emma'), (2, 'Persuasion')")

/** Marks each row, in whichever shape Knex hands it over. */
function postProcessResponse(result, context) {
  if (!context) return result
  if (Array.isArray(result)) return result.map((row) => ({ ...row, context }))
  return result.rows
    ? { ...result, rows: postProcessResponse(result.rows, context) }
    : { ...result, only: context }
}
const db = knex({ postProcessResponse })
const onPg = createKnex({ client: 'pg', connection: url, postProcessResponse })
const pool = createPool(url)
afterAll(() => Promise.all([pool.end(), onPg.destroy()]))

test.for([
  ['a select', (from) => from('book').whereIn('id', [1, 2]).whereNot({ title: '?' }).orderBy('id')],
  ['pluck', (from) => from('book').orderBy('id').pluck('title')],
  ['first', (from) => from('book').where({ id: 2 }).first().queryContext('mine')],
  ['a query context', (from) => from('book').orderBy('id').queryContext('mine')],
  ['a write with RETURNING', (from) => from('book').where({ id: 1 }).update({ title: 'Emma' }, ['id'])],
  [
    'a raw query',
    (from) =>
      from
        .raw(`select ??, '{"a": 1}'::jsonb \\? 'a' as has from book where id = ?`, ['title', 1])
        .queryContext('mine'),
  ],
  ['hasTable', (from) => from.schema.hasTable('book')],
  ['columnInfo', (from) => from('book').columnInfo('id')],
])("%s gives Knex's own rows", async ([name, build]) => {
  const own = await build(onPg)
  const expected = own.rows ?? [own].flat()
  expect(expected).not.toEqual([])
  expect((await pool.query(build(db))).rows).toEqual(expected)
  expect((await pool.query(build(onPg))).rows).toEqual(expected)
  expect((await pool.batch([build(db)]))[0].rows).toEqual(expected)
  if (name === 'hasTable' || name === 'columnInfo') return
  const streamed = []
  for await (const row of pool.stream(build(db), { chunkSize: 1 })) streamed.push(row)
  expect(streamed).toEqual(expected)
})

test('a write runs once, in the transaction that it is given to', async () => {
  const tx = await pool.begin()
  expect(await tx.query(onPg('book').insert({ id: 3 }))).toMatchObject({ rows: [], rowCount: 1 })
  expect(await tx.queryOne(db('book').count())).toEqual({ count: '3' })
  await tx.rollback()
  expect(await admin('select id from book where id = 3')).toEqual([])
})

test("a schema builder's statements run all or nothing", async () => {
  const create = () =>
    db.schema
      .raw('select 1 -- first')
      .createTable('pet', (table) => table.text('name').unique().comment("it's; ok"))
  await expect(pool.query(create().dropTable('nowhere'))).rejects.toMatchObject({ code: '42P01' })
  await pool.query(create())
  expect(await admin("select col_description('pet'::regclass, 1) as text")).toEqual([{ text: "it's; ok" }])
})

test.for([
  ['UNSUPPORTED_BUILDER', () => pool.query(createKnex({ client: 'mysql' }).raw('select 1'))],
  ['INVALID_ARGUMENT', () => pool.query('select 1', db('book'))],
  ['INVALID_QUERY', () => pool.query(db.schema.raw('select ?', [1]).raw('select 2'))],
  ['NO_CLIENT', async () => await db('book')],
  ['NO_CLIENT', async () => await db.transaction(async () => {})],
])('a misuse is refused with %s', async ([code, misuse]) => {
  await expect(misuse()).rejects.toMatchObject({ code })
})

test('row types are inferred', async () => {
  const use = `
    import { knex } from 'pgloom/knex'
    const db = knex({ pool })
    const books = () => db<{ id: number; title: string }>('book')
    const book = await pool.queryOne(books().select('title'))
    book.title.toUpperCase()
    book.id
    ;(await pool.queryOne(books().first())).id.toFixed()
    ;(await pool.queryOne(books().pluck('title'))).toUpperCase()
    ;(await pool.queryOne(books().insert({ id: 1 }).returning('id'))).id.toFixed()
    ;(await pool.queryOne(db('book'))).anything
    ;(await pool.queryOne(db.raw('select 1'))).anything
    ;(await pool.queryOne(db.raw<{ rows: { n: number }[] }>('select 1 as n'))).m
    await pool.query(db.schema.dropTable('book'))`
  expect(await checkExamples(pageExamples('types.md', `\`\`\`ts\n${use}\n\`\`\``))).toEqual([
    expect.stringContaining("Property 'id' does not exist"),
    expect.stringContaining("Property 'm' does not exist"),
  ])
})
