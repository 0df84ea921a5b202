import { connect } from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { z } from 'zod'
import { testDatabase } from '../support/database.js'

const { url } = await testDatabase()
const connection = await connect(url)
afterAll(() => connection.end())

const sql =
  "select n::int8 as id, jsonb_build_object('size', nullif(n, 5)) as meta from generate_series(1, $1::int4) n"
const schema = z.object({ id: z.string().transform(Number), meta: z.object({ size: z.number() }) })
const mismatch = {
  code: 'INVALID_ROW',
  rowIndex: 4,
  message: expect.stringMatching(/row 5 .*column "meta" at size/),
}

test('rows come back as the schema gives them', async () => {
  expect(await connection.queryOne(sql, [1], { schema })).toEqual({ id: 1, meta: { size: 1 } })
})

test('a failure names the row and column, in a query, a batch and a later chunk of a stream', async () => {
  await expect(connection.query(sql, [6], { schema })).rejects.toMatchObject(mismatch)
  await expect(connection.batch([[sql, [6], { schema }]])).rejects.toMatchObject(mismatch)
  const drain = async () => {
    for await (const row of connection.stream(sql, [6], { schema, chunkSize: 2 }))
      expect(row.id).toBeLessThan(5)
  }
  await expect(drain()).rejects.toMatchObject(mismatch)
})

test('any Standard Schema works, an asynchronous one too', async () => {
  const validate = async (row) =>
    row.id === '2' ? { issues: [{ message: 'taken', path: [{ key: 'id' }] }] } : { value: row.id }
  const own = { '~standard': { validate } }
  expect((await connection.query(sql, [1], { schema: own })).rows).toEqual(['1'])
  await expect(connection.query(sql, [2], { schema: own })).rejects.toThrow(
    'row 2 does not match the schema: column "id": taken',
  )
})

test('something that is not a schema is refused before the statement runs', async () => {
  const options: any = { schema: { id: z.string() } }
  await expect(connection.query('create table made ()', [], options)).rejects.toMatchObject({
    code: 'INVALID_OPTION',
  })
  expect(await connection.queryOne("select to_regclass('made') as made")).toEqual({ made: null })
})
