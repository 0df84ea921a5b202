import { fileURLToPath } from 'node:url'
import { runner } from 'node-pg-migrate'
import pg from 'pgloom/pg'
import { expect, test } from 'vitest'
import { failureOf, testPool } from '../../support/handles.js'
import { drivers } from './drivers.js'

const { compare, url, admin } = await drivers()
const dir = fileURLToPath(new URL('fixtures/migrations', import.meta.url))

async function migrateThereAndBack(dbClient) {
  const log = []
  const migrate = async (direction, count) => {
    const options = {
      dbClient,
      dir,
      direction,
      count,
      migrationsTable: 'done',
      log: (line) => log.push(line),
    }
    return (await runner({ ...options, singleTransaction: true })).map(({ name }) => name)
  }
  const names = async (table) =>
    (await dbClient.query(`select name from ${table} order by id`)).rows.map(({ name }) => name)
  const up = await migrate('up', 2)
  const { code } = await failureOf(migrate('up', 1))
  const after = [await names('author'), await names('done')]
  const down = await migrate('down', 1)
  await dbClient.end()
  return { up, code, after, down, log }
}

const EXPECTED = {
  up: ['1_authors', '2_rows'],
  code: '23505',
  after: [
    ['ANN', 'commit; end'],
    ['1_authors', '2_rows'],
  ],
  down: ['2_rows'],
}

test('migrations go up and down, and a failing one is rolled back', async () => {
  const outcome = await compare(async ({ pg, config }) =>
    migrateThereAndBack(await new pg.Client(config).connect()),
  )
  expect(outcome).toMatchObject(EXPECTED)
})

test('on a pgloom transaction they do the same, and its rollback undoes them all', async () => {
  const tx = await testPool(url).begin()
  expect(await migrateThereAndBack(await new pg.Client({ pool: tx }).connect())).toMatchObject(EXPECTED)
  await tx.rollback()
  expect(await admin("select to_regclass('author') as a, to_regclass('done') as b")).toEqual([
    { a: null, b: null },
  ])
})
