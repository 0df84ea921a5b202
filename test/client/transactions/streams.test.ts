import { beforeEach, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { failureOf, testConnection } from '../../support/handles.js'

const { url, admin } = await testDatabase()
await admin('create table entry (id int)')
beforeEach(() => admin('truncate entry'))

const READ = 'select generate_series(1, 100) as id'
const WRITE = 'insert into entry select generate_series(1, 100) returning id'
const validate = () => ({ issues: [{ message: 'no' }] })
const schema = { '~standard': { version: 1, vendor: 'test', validate } }

async function drain(rows, onRow = () => {}) {
  for await (const _ of rows) onRow()
}

const refusedRow = (sql) => (tx) => drain(tx.stream(sql, [], { schema }))
const aborted = (sql) => (tx) => {
  const controller = new AbortController()
  return drain(tx.stream(sql, [], { signal: controller.signal }), () => controller.abort())
}

test.each([
  ['a refused row of a read', refusedRow(READ), 'INVALID_ROW', 1],
  ['a refused row of a write', refusedRow(WRITE), 'INVALID_ROW', 101],
  ['an abort between the rows of a read', aborted(READ), 'QUERY_ABORTED', 1],
  ['an abort between the rows of a write', aborted(WRITE), 'QUERY_ABORTED', 0],
  ["the server's error in a read", (tx) => drain(tx.stream('select 1 / 0')), '22012', 0],
  ['a bad argument of a read', (tx) => drain(tx.stream('select $1::int', [Symbol()])), 'INVALID_ARGUMENT', 0],
])("what a stream's transaction stores after %s", async (_, run, code, stored) => {
  const tx = await (await testConnection(url)).begin()
  await tx.query('insert into entry values (0)')
  expect(await failureOf(run(tx))).toMatchObject({ code })
  if (stored > 0) await tx.commit()
  else expect(await failureOf(tx.commit())).toMatchObject({ code: 'TRANSACTION_ROLLED_BACK' })
  expect(await admin('select from entry')).toHaveLength(stored)
})
