import { existsSync } from 'node:fs'
import pg from 'pg'
import { expect, test } from 'vitest'
import { startServer } from '../support/server.js'

test('a scratch server answers with its settings and leaves no files behind', async () => {
  const server = await startServer({ work_mem: '7MB' })
  const client = new pg.Client(server.url)
  await client.connect()
  expect((await client.query('show work_mem')).rows).toEqual([{ work_mem: '7MB' }])
  await client.end()
  await server.remove()
  expect(existsSync(server.directory)).toBe(false)
})
