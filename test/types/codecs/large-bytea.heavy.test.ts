import { constants } from 'node:buffer'
import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { testConnection } from '../../support/handles.js'

const { url } = await testDatabase()

test('a bytea is read though its hex would not fit in a string', { timeout: 120_000 }, async () => {
  const connection = await testConnection(url)
  const thousands = Math.ceil(constants.MAX_STRING_LENGTH / 2000)
  const { value } = await connection.queryOne("select repeat(repeat('ab', 500), $1)::bytea as value", [
    thousands,
  ])
  expect(value.equals(Buffer.alloc(thousands * 1000, 'ab'))).toBe(true)
})
