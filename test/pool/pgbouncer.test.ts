import { json } from 'pgloom'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { testConnection, testPool } from '../support/handles.js'
import { pgbouncer, startPgBouncer } from '../support/pgbouncer.js'

const database = await testDatabase()
await database.admin("create type mood as enum ('ok', 'sad'); create table entry (id int, note text)")

const times = (count, call) => Promise.all(Array.from({ length: count }, (_, index) => call(index)))

describe.skipIf(!pgbouncer)('behind PgBouncer in transaction pooling', () => {
  let bouncer
  beforeAll(async () => {
    bouncer = await startPgBouncer(database.url)
  })
  afterAll(() => bouncer.stop())

  test('unnamed statements are right for every kind of argument, with 20 clients on two server connections', async () => {
    const pool = testPool(bouncer.url, { max: 20, statements: 'unnamed' })
    const kinds = (n) => [
      ['int4', n],
      ['int8', 2n ** 60n + BigInt(n), String(2n ** 60n + BigInt(n))],
      ['float8', n + 0.1],
      ['text', `it's ${n}`],
      ['bool', n % 2 === 0],
      ['bool', 't', true],
      ['int4', null],
      ['timestamptz', new Date(n * 1001)],
      ['bytea', Buffer.from([0, n])],
      ['jsonb', [{ n }]],
      ['json', json(`${n}`), `${n}`],
      ['int4[]', [[n, null]]],
      ['mood[]', ['sad', 'ok']],
    ]
    await times(60, async (n) => {
      for (const [type, value, expected = value] of kinds(n)) {
        expect(await pool.queryOne(`select $1::${type} as value`, [value])).toEqual({ value: expected })
      }
    })
    const pids = await times(40, () => pool.queryOne('select pg_backend_pid() as pid'))
    expect(new Set(pids.map(({ pid }) => pid)).size).toBeLessThanOrEqual(2)
  })

  test('unnamed statements are right in transactions, batches, streams and COPY', async () => {
    const pool = testPool(bouncer.url, { max: 12, statements: 'unnamed' })
    const insert = 'insert into entry values ($1, $2)'
    await times(24, async (id) => {
      await pool.transaction((tx) => tx.query(insert, [id, 'transaction']))
      await pool.batch([[insert, [id, 'batch']]])
      await pool.copyFrom('entry', ['id', 'note'], [[id, 'copy']])
      const notes = []
      const mine = pool.stream('select note from entry where id = $1 order by 1', [id], { chunkSize: 1 })
      for await (const { note } of mine) notes.push(note)
      expect(notes).toEqual(['batch', 'copy', 'transaction'])
    })
  })

  test('a timeout cancels through it', async () => {
    const pool = testPool(bouncer.url, { statements: 'unnamed' })
    await pool.query('select 1')
    await expect(pool.query('select pg_sleep(60)', [], { timeoutMs: 50 })).rejects.toMatchObject({
      code: 'QUERY_TIMEOUT',
    })
    expect(await times(4, () => pool.queryOne('select 1 as one'))).toEqual(new Array(4).fill({ one: 1 }))
  })

  test('the default mode never runs the wrong statement: it works, or its error names the option', async () => {
    const pools = [0, 1, 2, 3].map(() => testPool(bouncer.url, { max: 4 }))
    const outcomes = await times(400, (n) => {
      const read = (db) => db.queryOne(`select ${n % 7} as text, $1::int as argument`, [n])
      const pool = pools[n % 4]
      return (n % 3 ? read(pool) : pool.transaction(read)).catch((error) => error)
    })
    outcomes.forEach((outcome, n) => {
      if (outcome instanceof Error) expect(outcome.message).toContain("statements: 'unnamed'")
      else expect(outcome).toEqual({ text: n % 7, argument: n })
    })
    expect(outcomes.some((outcome) => outcome instanceof Error)).toBe(true)
  })

  test('script works on the admin console', async () => {
    const admin = await testConnection(bouncer.url, { database: 'pgbouncer' })
    const [{ rows }] = await admin.script('show pools')
    expect(rows).toContainEqual(expect.objectContaining({ database: 'pgbouncer', cl_active: 1 }))
  })
})
