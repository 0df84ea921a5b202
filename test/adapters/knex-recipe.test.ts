import { readFileSync } from 'node:fs'
import { transformSync } from 'esbuild'
import knex from 'knex'
import * as pgloom from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { checkExamples } from '../support/check-examples.js'
import { testDatabase } from '../support/database.js'
import { pageExamples } from '../support/doc-examples.js'
import { collect } from '../tracing/recorder.js'

const { url, admin } = await testDatabase()
await admin("create table book (id int, title text); insert into book values (1, 'Emma'), (2, 'Persuasion')")

// The very text of the docs, which can reach nothing but the two packages' exports.
const page = readFileSync(new URL('../../docs/builders.md', import.meta.url), 'utf8')
const [, recipe] = /```ts\n(import knex .*?)```/s.exec(page)
const { code } = transformSync(recipe, { loader: 'ts', format: 'cjs' })
new Function('require', code)((name) => ({ knex, pgloom })[name])

const postProcessResponse = (result, context) =>
  context && Array.isArray(result) ? result.map((row) => ({ ...row, context })) : result
const db = knex({ client: 'pg', postProcessResponse })
const onPg = knex({ client: 'pg', connection: url, postProcessResponse })
const pool = pgloom.createPool(url)
afterAll(() => Promise.all([pool.end(), onPg.destroy()]))

test.for([
  ['a select', (from) => from('book').whereIn('id', [1, 2]).whereNot({ title: '?' }).orderBy('id')],
  ['pluck', (from) => from('book').orderBy('id').pluck('title')],
  ['first', (from) => from('book').where({ id: 2 }).first()],
  ['a query context', (from) => from('book').orderBy('id').queryContext('mine')],
  ['a write with RETURNING', (from) => from('book').where({ id: 1 }).update({ title: 'Emma' }, ['id'])],
])("with the docs' recipe, %s gives Knex's own rows", async ([, build]) => {
  const expected = [await build(onPg)].flat()
  expect(expected).not.toEqual([])
  expect((await pool.query(build(db))).rows).toEqual(expected)
  expect((await pool.batch([build(db)]))[0].rows).toEqual(expected)
  expect(await collect(pool.stream(build(db), { chunkSize: 1 }))).toEqual(expected)
})

test("with the docs' recipe, a Knex write runs once, in the transaction that it is given to", async () => {
  const tx = await pool.begin()
  expect(await tx.query(onPg('book').insert({ id: 3 }))).toMatchObject({ rows: [], rowCount: 1 })
  expect(await tx.queryOne(db('book').count())).toEqual({ count: '3' })
  await tx.rollback()
  expect(await admin('select id from book where id = 3')).toEqual([])
})

test("with the docs' recipe, the row type is inferred", async () => {
  const use = `
    const book = await pool.queryOne(knex({ client: 'pg' })<{ id: number; title: string }>('book').select('title'))
    book.title.toUpperCase()
    book.id`
  const faults = await checkExamples(pageExamples('recipe.md', `\`\`\`ts\n${recipe}${use}\n\`\`\``))
  expect(faults).toEqual([expect.stringContaining("Property 'id' does not exist")])
})
