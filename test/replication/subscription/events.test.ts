import { connect } from 'pgloom'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { ids, kinds, otherSession, published, uniqueName } from '../fixture.js'

const database = await testDatabase()
const { url, admin } = database
const toasted = "(select string_agg(md5(g::text), '') from generate_series(1, 500) g)"

describe('events', () => {
  test('tell of inserts, updates, deletes and truncates, between a begin and a commit', async () => {
    const { table, open, state } = await published(database)
    const changes = await open()
    expect(await state()).toMatchObject({ temporary: false, plugin: 'pgoutput' })
    await admin(`insert into ${table} values (1, 'a'); update ${table} set title = null;
      update ${table} set id = 2; delete from ${table}; truncate ${table} cascade`)
    const [begin, ...events] = await changes.transaction()
    const where = { schema: 'public', table, unchanged: [] }
    expect(begin).toMatchObject({ kind: 'begin', snapshot: false, commitTime: expect.any(Date) })
    expect(events).toStrictEqual([
      { kind: 'insert', ...where, row: { id: 1, title: 'a' }, old: undefined },
      { kind: 'update', ...where, row: { id: 1, title: null }, old: undefined },
      { kind: 'update', ...where, row: { id: 2, title: null }, old: { id: 1 } },
      { kind: 'delete', ...where, row: undefined, old: { id: 2 } },
      { kind: 'truncate', tables: [{ schema: 'public', table }], cascade: true, restartIdentity: false },
      { kind: 'commit', lsn: expect.any(BigInt), xid: begin.xid, commitTime: begin.commitTime },
    ])
  })

  test('come in commit order, without what was rolled back or not published', async () => {
    const { table, open, insert } = await published(database)
    const other = await published(database)
    const changes = await open()
    const session = await otherSession(url)
    await session.query(`begin; insert into ${table} values (1)`)
    await other.insert(7)
    await admin(`begin; insert into ${table} values (8); rollback`)
    await insert(2)
    await session.query('commit')
    expect([ids(await changes.transaction()), ids(await changes.transaction())]).toEqual([[2], [1]])
  })

  test('give the whole old row, NULLs included, under REPLICA IDENTITY FULL', async () => {
    const { table, open, insert } = await published(database)
    await admin(`alter table ${table} replica identity full`)
    await insert(1)
    const changes = await open()
    await admin(`update ${table} set title = 'new'; delete from ${table}`)
    expect((await changes.transaction()).slice(1, 3).map(({ old }) => old)).toStrictEqual([
      { id: 1, title: null },
      { id: 1, title: 'new' },
    ])
  })

  test("keep a partition's key when its root has none", async () => {
    const { open } = await published(database)
    const root = uniqueName('root')
    await admin(`create table ${root} (id int, title text) partition by hash (id);
      create table ${root}_0 partition of ${root} (primary key (id)) for values with (modulus 1, remainder 0);
      create publication ${root} for table ${root} with (publish_via_partition_root);
      insert into ${root} values (1, 'a')`)
    const changes = await open({ publications: [root] })
    await admin(`delete from ${root}`)
    const [, deleted] = await changes.transaction()
    expect([deleted.table, deleted.old]).toStrictEqual([root, { id: 1 }])
  })

  test("leave out what a partition did not send, whatever its root's replica identity", async () => {
    const { open } = await published(database)
    const root = uniqueName('root')
    await admin(`create table ${root} (id int primary key, title text, note text) partition by range (id);
      create table ${root}_key (note text, title text, id int not null);
      alter table ${root} attach partition ${root}_key for values from (0) to (10);
      create table ${root}_full partition of ${root} for values from (10) to (20);
      alter table ${root} replica identity full; alter table ${root}_full replica identity full;
      create publication ${root} for table ${root} with (publish_via_partition_root);
      insert into ${root} values (1, 'a'), (2, 'b'), (3, 'c'), (4, 'd'), (5, 'e'), (11, null), (12, 'f')`)
    const changes = await open({ publications: [root] })
    const remove = (...ids) => ids.map((id) => `delete from ${root} where id = ${id};`).join(' ')
    await admin(`${remove(1, 11, 2, 12)} update ${root} set id = 9 where id = 3`)
    await admin(`alter table ${root}_key replica identity full; ${remove(4, 5)}`)
    const events = [...(await changes.transaction()), ...(await changes.transaction())]
    expect(events.flatMap(({ old }) => old ?? [])).toStrictEqual([
      { id: 1 },
      { id: 11, title: null, note: null },
      { id: 2 },
      { id: 12, title: 'f', note: null },
      { id: 3 },
      { id: 4, title: 'd', note: null },
      { id: 5, title: 'e', note: null },
    ])
  })

  test('leave an unchanged TOAST value out of the row, and name it', async () => {
    const { table, open } = await published(database, 'id int primary key, body text, note text')
    await admin(`insert into ${table} values (1, ${toasted}, 'a')`)
    const changes = await open()
    await admin(`update ${table} set note = null`)
    const [, { row, unchanged }] = await changes.transaction()
    expect({ row, unchanged }).toStrictEqual({ row: { id: 1, note: null }, unchanged: ['body'] })
  })

  test('follow columns and types that are added, renamed and dropped mid-stream', async () => {
    const { table, open, insert } = await published(database)
    const changes = await open()
    await insert(1)
    await admin(`create domain ${table}_n as int; alter table ${table} add counts ${table}_n[];
      insert into ${table} values (2, 'b', '{3,4}')`)
    await admin(`alter table ${table} drop title; alter table ${table} rename counts to "__proto__";
      insert into ${table} values (3, '{5}')`)
    const rows = []
    while (rows.length < 3) rows.push(Object.entries((await changes.transaction())[1].row).flat())
    expect(rows).toEqual([
      ['id', 1, 'title', null],
      ['id', 2, 'title', 'b', 'counts', [3, 4]],
      ['id', 3, '__proto__', [5]],
    ])
  })

  test('follow a composite type that is altered mid-stream', async () => {
    await admin('create type pair as (a int)')
    const { table, open } = await published(database, 'id int primary key, value pair')
    const changes = await open({ types: { composite: 'object' } })
    await admin(`insert into ${table} values (1, '(1)')`)
    expect((await changes.transaction())[1].row.value).toEqual({ a: 1 })
    await admin('alter type pair add attribute b int')
    await admin(`insert into ${table} values (2, '(1,2)')`)
    expect((await changes.transaction())[1].row.value).toEqual({ a: 1, b: 2 })
  })

  test('carry messages, inside a transaction or on their own, unless they are turned off', async () => {
    const [wanted, unwanted] = [await published(database), await published(database)]
    const changes = await wanted.open()
    const without = await unwanted.open({ messages: false })
    await admin(
      `select pg_logical_emit_message(false, 'alone', 'a'), pg_logical_emit_message(true, 'inside', 'b')`,
    )
    await unwanted.insert(1)
    expect([...(await changes.transaction())]).toMatchObject([
      { kind: 'message', transactional: false, prefix: 'alone', content: Buffer.from('a') },
      { kind: 'begin' },
      { kind: 'message', transactional: true, prefix: 'inside', content: Buffer.from('b') },
      { kind: 'commit' },
    ])
    expect(kinds(await without.transaction())).toEqual(['begin', 'insert', 'commit'])
  })

  test('name the origin of a replicated transaction', async () => {
    const { table, open } = await published(database)
    const changes = await open()
    const session = await otherSession(url)
    await session.query(`select pg_replication_origin_create('${table}')`)
    await session.query(`select pg_replication_origin_session_setup('${table}')`)
    await session.query(`insert into ${table} values (1)`)
    expect(await changes.event()).toMatchObject({ kind: 'begin', origin: table })
  })

  test('come from publications and tables with any name', async () => {
    const { open } = await published(database)
    const name = `It's "a", b\\c; é`
    const quoted = `"${name.replaceAll('"', '""')}"`
    await admin(`create schema ${quoted}; create table ${quoted}.${quoted} (${quoted} int);
      create publication ${quoted} for table ${quoted}.${quoted}; insert into ${quoted}.${quoted} values (1)`)
    const changes = await open({ publications: [name], snapshot: true })
    await admin(`insert into ${quoted}.${quoted} values (2)`)
    expect([(await changes.transaction())[1], (await changes.transaction())[1]]).toMatchObject([
      { schema: name, table: name, row: { [name]: 1 } },
      { schema: name, table: name, row: { [name]: 2 } },
    ])
  })
})

describe('values', async () => {
  await admin(`create type mood as enum ('calm', 'a,b'); create domain positive as int8;
    create type spot as (x float8, at date)`)
  const select = `select true as bool, 1::int2 as int2, 9007199254740993 as int8, 0.1::float4 as float4,
    0.1::float8 + 0.2 as float8, 1.50 as numeric, 'é😀\\' as text, '\\x00ff'::bytea as bytea,
    '2024-02-03'::date as date, '2024-02-03 04:05:06.789123'::timestamp as timestamp,
    '1800-02-03 04:05:06.789+02'::timestamptz as timestamptz, 'infinity'::timestamptz as never,
    '1 year -2 days 03:04:05.6'::interval as interval, '{"a": [1]}'::jsonb as jsonb, '(1.5,2)'::point as point,
    '{{1,NULL},{3,4}}'::int[] as matrix, array['calm', 'a,b']::mood[] as moods, 5::positive as positive,
    array[5]::positive[] as positives,
    int4range(1, 5) as range, (0.5, null)::spot as spot, null::text as nothing`
  const unusual =
    '-c DateStyle=German -c IntervalStyle=iso_8601 -c extra_float_digits=-3 -c bytea_output=escape'

  test.each([
    ['by default', {}],
    [
      'with type options',
      { types: { int8: 'bigint', date: 'string', range: 'object', composite: 'object' } },
    ],
    ['with a codec for a domain', { types: { codecs: { positive: { decode: (text) => `+${text}` } } } }],
    ["whatever the server's output styles", { options: `${unusual} -c TimeZone=Asia/Kathmandu` }],
  ])('equal those of a query, in the snapshot and the stream, %s', async (_, options) => {
    const { open } = await published(database)
    const table = uniqueName('values')
    await admin(`create table ${table} as ${select}; create publication ${table} for table ${table}`)
    const changes = await open({ publications: [table], snapshot: true, ...options })
    await admin(`insert into ${table} ${select}`)
    const connection = await connect(url, { types: options.types })
    const expected = await connection
      .queryOne(`select * from ${table} limit 1`)
      .finally(() => connection.end())
    expect(expected).toMatchObject({ float8: 0.1 + 0.2, moods: ['calm', 'a,b'] })
    expect((await changes.transaction())[1].row).toStrictEqual(expected)
    expect((await changes.transaction())[1].row).toStrictEqual(expected)
  })

  test('that cannot be decoded end the subscription, and stay in the slot', async () => {
    const { open, insert } = await published(database, 'id int8 primary key')
    const changes = await open({ types: { int8: 'number' } })
    await insert('9007199254740993')
    await expect(changes.transaction()).rejects.toThrow(/"id"/)
    await expect(changes.event()).rejects.toThrow(/"id"/)
    expect(ids(await (await open()).transaction())).toEqual(['9007199254740993'])
  })
})
