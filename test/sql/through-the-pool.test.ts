import { createPool, insertArgs, namedArgs, sql, strictNamedArgs } from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'

const { url, admin } = await testDatabase()
await admin('create table book (id int, title text)')
const sent = []
const pool = createPool(url, { wireTrace: { write: (line) => sent.push(line) } })
afterAll(() => pool.end())

test('every helper runs in a query, a batch and a stream', async () => {
  const [inserted, named] = await pool.batch([
    sql`${insertArgs('book', [{ id: 1, title: 'Emma' }, { id: 2 }])} returning id`,
    ['select id from book where title is not distinct from @title', namedArgs({})],
  ])
  expect([inserted.rows, named.rows]).toEqual([[{ id: 1 }, { id: 2 }], [{ id: 2 }]])
  expect(await pool.queryOne('select title from book where id = @id', strictNamedArgs({ id: 1 }))).toEqual({
    title: 'Emma',
  })
  const ids = []
  for await (const { id } of pool.stream(sql`select id from book where id in (${sql.join([2, 3])})`))
    ids.push(id)
  expect(ids).toEqual([2])
})

test('a helper’s error rejects the call, and nothing is sent', async () => {
  sent.length = 0
  await expect(pool.query('select @a', strictNamedArgs({}))).rejects.toMatchObject({
    code: 'MISSING_ARGUMENT',
  })
  await expect(pool.query(insertArgs('book', []))).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
  expect(sent).toEqual([])
})
