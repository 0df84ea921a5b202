import { randomBytes } from 'node:crypto'
import pg from 'pg'
import { afterAll, inject } from 'vitest'

/** The server that all test files share: `url` (a superuser's) and `socketDirectory`. */
export const sharedServer = inject('server')

/**
 * Makes an empty database on the shared server for this test file. Await it at the top level.
 * `admin` runs SQL there through node-postgres, so that checks do not rest on the code under test.
 */
export async function testDatabase(createOptions = '') {
  const name = `test_${randomBytes(6).toString('hex')}`
  const creator = new pg.Client(sharedServer.url)
  await creator.connect()
  await creator.query(`create database ${name} ${createOptions}`)
  const version = Number((await creator.query('show server_version_num')).rows[0].server_version_num)
  await creator.end()

  const url = sharedServer.url.replace(/\/postgres$/, `/${name}`)
  const oracle = new pg.Pool({ connectionString: url, max: 3 }).on('error', () => {})
  afterAll(() => oracle.end())
  const admin = async (sql, args?) => (await oracle.query(sql, args)).rows
  return { name, url, admin, majorVersion: Math.floor(version / 10_000) }
}
