import { PgoutputDecoder } from 'pgloom/replication'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { startProxy } from '../../support/proxy.js'
import { published, replicationConnection, uniqueName } from '../fixture.js'

const database = await testDatabase()
const { url, admin } = database
const rowsOf = (events) => events.filter(({ row }) => row).map(({ table, row }) => [table, row])

describe('a change written before an ALTER TABLE keeps its values', () => {
  const columns = 'id int primary key, wider int, real int, gone text, renamed text'
  const writeAndAlter = (table) =>
    admin(`insert into ${table} values (1, 7, 8, 'a', 'b')`).then(() =>
      admin(`alter table ${table} alter wider type int8, alter real type float4, drop gone;
      alter table ${table} rename renamed to other; alter table ${table} rename to ${table}_2`),
    )

  test.each(['a new subscription', 'a resumed one'])('in %s', async (kind) => {
    const { table, open, state } = await published(database, columns)
    const first = await open()
    if (kind === 'a new subscription') await first.close()
    else await admin('select pg_terminate_backend($1, 5000)', [(await state()).active_pid])
    await writeAndAlter(table)
    const changes = kind === 'a new subscription' ? await open() : first
    expect(rowsOf(await changes.transaction())).toStrictEqual([
      [table, { id: 1, wider: 7, real: 8, gone: 'a', renamed: 'b' }],
    ])
  })

  test.each([false, true])(
    'on a connection that has queried the table (temporary slot: %s)',
    async (temporary) => {
      const { table, slot } = await published(database, columns)
      const connection = await replicationConnection(url)
      await connection.createSlot(slot, { temporary })
      await writeAndAlter(table)
      await connection.query(`select * from ${table}_2`)
      const pluginArguments = { proto_version: 1, publication_names: table }
      const decoder = new PgoutputDecoder()
      let change
      for await (const message of await connection.start({ slot, pluginArguments })) {
        if (message.type === 'XLogData') change = decoder.decode(message.data)
        if (change?.type === 'Insert') break
      }
      expect(change.row).toEqual(['1', '7', '8', 'a', 'b'])
    },
  )
})

describe('a snapshot is taken again', () => {
  const replace = 'alter table s.t rename to old; create table s.t (id int, v int)'
  const locking = 'select 1 from ('
  const reading = 'select "id", "v" from only'
  test.each([
    ['a table is replaced', replace, locking, ['old', { id: 1, v: 2 }]],
    ['a table is renamed', 'alter table s.t rename to old', locking, ['old', { id: 1, v: 2 }]],
    ['a column is dropped', 'alter table s.t drop v', locking, ['t', { id: 1 }]],
    ['a schema is renamed', 'alter schema s rename to s_2', reading, ['t', { id: 1, v: 2 }]],
    [
      'a schema is replaced',
      'alter schema s rename to s_2; create schema s; create table s.t (id int, v int)',
      reading,
      ['t', { id: 1, v: 2 }],
    ],
  ])('when %s under it', async (_, ddl, statement, expected) => {
    const schema = uniqueName('s')
    const run = (sql) => admin(sql.replaceAll(/\bs(?=\b|_2)/g, schema))
    await run(`create schema s; create table s.t (id int, v int); insert into s.t values (1, 2);
      create publication s for table s.t`)
    const proxy = await startProxy(url)
    let altered
    proxy.onSend = (chunk, link) => {
      if (altered || !chunk.includes(statement) || (statement === reading && chunk.includes(locking))) return
      link.stall()
      altered = run(ddl).finally(link.resume)
    }
    const { open } = await published(database)
    const changes = await open({ url: proxy.url, publications: [schema], snapshot: true })
    expect(rowsOf(await changes.transaction())).toStrictEqual([expected])
    await expect(altered.then(() => true)).resolves.toBe(true)
  })
})
