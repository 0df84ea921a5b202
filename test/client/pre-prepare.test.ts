import { connect, prepareFromTable } from 'pgloom'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { ScratchServer } from '../../src/codegen/scratch-server.js'
import { testPool } from '../support/handles.js'
import { pgbouncer, startPgBouncer } from '../support/pgbouncer.js'
import { systemFile } from '../support/system-package.js'

const DEBIAN_15 = '/usr/lib/postgresql/15'
const installed = systemFile(`${DEBIAN_15}/lib/pre_prepare.so`, 'postgresql-15-preprepare')

describe.skipIf(!installed)('beside the pre_prepare extension', () => {
  let server
  beforeAll(async () => {
    server = await ScratchServer.start({
      binaries: DEBIAN_15,
      settings: { 'preprepare.relation': 'public.ready' },
    })
    const connection = await connect(server.url)
    await connection.script(`create extension pre_prepare;
      create table ready as select 'twice' as name, 'prepare twice(int) as select $1 * 2 as n' as statement`)
    await connection.end()
  })
  afterAll(() => server.remove())

  test('what prepare_all() made in afterConnect can be executed, and our cache never evicts it', async () => {
    const afterConnect = (connection) => connection.query('select prepare_all()')
    const pool = testPool(server.url, { max: 1, statementCacheSize: 2, afterConnect })
    for (let n = 0; n < 10; n++) await pool.query(`select ${n}`)
    await pool.withConnection((connection) => prepareFromTable(connection, 'ready'))
    expect(await pool.queryOne('execute twice(21)')).toEqual({ n: 42 })
  })

  test('with discardOnRelease, locals keep prepare_all() to once a connection', async () => {
    const afterConnect = async (connection) => {
      if (!connection.locals.has('prepared')) await connection.query('select prepare_all()')
      connection.locals.set('prepared', true)
    }
    const pool = testPool(server.url, { max: 1, discardOnRelease: true, afterConnect })
    const pid = await pool.withConnection(({ processId }) => processId)
    expect(await pool.queryOne('execute twice(21)')).toEqual({ n: 42 })
    expect(await pool.withConnection(({ processId }) => processId)).toBe(pid)
  })

  test.skipIf(!pgbouncer)(
    "what it made in PgBouncer's connect_query can be executed by every client",
    async () => {
      const bouncer = await startPgBouncer(server.url, "connect_query='select prepare_all()'")
      onTestFinished(bouncer.stop)
      const pool = testPool(bouncer.url, { statements: 'unnamed' })
      const numbers = Array.from({ length: 30 }, (_, n) => n)
      const rows = await Promise.all(numbers.map((n) => pool.queryOne(`execute twice(${n})`)))
      expect(rows).toEqual(numbers.map((n) => ({ n: n * 2 })))
    },
  )
})
