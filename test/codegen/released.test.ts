// fixtures/released holds what version 0.1.0 wrote with `--zod`. Never generate it again.
import { readFileSync } from 'node:fs'
import { connect } from 'pgloom'
import { expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import * as library from './fixtures/released/library.sql.js'
import { project } from './project.js'

const fixture = (name) => readFileSync(new URL(`fixtures/released/${name}`, import.meta.url), 'utf8')
const { url, admin } = await testDatabase()
await admin(fixture('schema.sql'))

test('a query file of the first release gives the module that it gave then', async () => {
  const app = project({ 'library.sql': fixture('library.sql') })
  expect(await app.gen('--url', url, '--zod', '~')).toMatchObject({ code: 0, error: '' })
  expect(app.read('library.sql.ts')).toBe(fixture('library.sql.ts'))
})

test('a module that the first release wrote still compiles', async () => {
  const app = project({ 'library.sql.ts': fixture('library.sql.ts') })
  app.install()
  expect(await app.compile()).toBe('')
})

test('a module that the first release wrote still runs', async () => {
  await using connection = await connect(url)
  await library.prepareAllQueries(connection)
  expect(await library.authorById(connection, { id: 1 })).toEqual({ id: 1, name: 'Austen', bio: null })
  expect(await library.rename(connection, [1n, 'Sanditon', null], { timeoutMs: 20_000 })).toMatchObject({
    rowCount: 1,
  })
  expect(library.find_bookRowSchema.parse(await library.find_book(connection, { title: null }))).toEqual({
    ...{ id: '1', genre: 'novel', tags: ['classic'], isbn: '1', title: 'Sanditon' },
    published: new Date('1815-12-23Z'),
  })
  const [{ rows }] = await connection.batch([library.titles.query({ count: 1 })])
  expect(rows).toEqual([{ title: 'Sanditon', bio: null, first_tags: ['classic'] }])
})
