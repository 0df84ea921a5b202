import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { startProxy } from '../../support/proxy.js'
import { eventually, ids, kinds, published, uniqueName } from '../fixture.js'
import { startSeverableProxy } from './severable-proxy.js'

const database = await testDatabase()
const { url, admin, majorVersion } = database
const snapshot = true
const temporarySlots = () =>
  admin('select from pg_replication_slots where temporary and database = current_database()')
const rowsOf = (events) => events.filter(({ row }) => row).map(({ table, row }) => [table, row])

describe('a snapshot', () => {
  test('comes first, as a transaction, and only once', async () => {
    const { table, open, insert, state } = await published(database)
    await insert(1)
    const changes = await open({ snapshot })
    await insert(2)
    const events = await changes.transaction()
    expect([...events]).toMatchObject([
      { kind: 'begin', snapshot: true },
      {
        kind: 'snapshot',
        schema: 'public',
        table,
        row: { id: 1, title: null },
        old: undefined,
        unchanged: [],
      },
      { kind: 'commit' },
    ])
    expect(await state()).toBeUndefined()
    changes.ack(events.lsn)
    await changes.close()
    expect(await temporarySlots()).toEqual([])
    const later = await (await open({ snapshot })).transaction()
    expect([kinds(later), ids(later)]).toEqual([['begin', 'insert', 'commit'], [2]])
  })

  test('meets the stream without gap or overlap under concurrent writes', async () => {
    const { open, insert } = await published(database)
    let next = 0
    let writing = true
    const writers = [1, 2].map(async () => {
      while (writing) await insert(next++)
    })
    await eventually(() => expect(next).toBeGreaterThan(20))
    const changes = await open({ snapshot })
    const events = await changes.transaction()
    changes.ack(events.lsn)
    const seen = [...ids(events), ...ids(await changes.transaction())]
    writing = false
    await Promise.all(writers)
    await insert(next)
    while (seen.at(-1) !== next) seen.push(...ids(await changes.transaction()))
    expect(seen.sort((a, b) => a - b)).toEqual(Array.from({ length: next + 1 }, (_, id) => id))
  })

  test('starts again when the consumer stops after any of its events', async () => {
    const { open, insert, state } = await published(database)
    await insert(1, 2)
    const all = ['begin', 'snapshot', 'snapshot', 'commit']
    for (const count of [0, 2, 3, 4, 4]) {
      const changes = await open({ snapshot })
      for (const kind of all.slice(0, count)) expect((await changes.event()).kind).toBe(kind)
      await changes.close()
      expect([await state(), await temporarySlots()]).toEqual([undefined, []])
    }
  })

  test('may be acknowledged along with later transactions, and none is then repeated', async () => {
    const { open, insert, state } = await published(database)
    const changes = await open({ snapshot })
    await changes.transaction()
    await insert(1)
    await insert(2, 3)
    const { lsn } = await changes.transaction()
    expect([(await changes.event()).kind, await state()]).toEqual(['begin', undefined])
    changes.ack(lsn)
    expect(kinds(await changes.transaction())).toEqual(['insert', 'insert', 'commit'])
    await insert(4)
    expect(ids(await changes.transaction())).toEqual([4])
    expect(await temporarySlots()).toEqual([])
    await changes.close()
    expect(ids(await (await open({ snapshot })).transaction())).toEqual([2, 3])
  })

  test('becomes durable when it is acknowledged while the loop waits', async () => {
    const { open, state } = await published(database)
    const changes = await open({ snapshot })
    const { lsn } = await changes.transaction()
    changes.event()
    const streaming = `select from pg_stat_replication join pg_replication_slots on pid = active_pid
      where temporary and database = current_database() and state = 'streaming'`
    await eventually(async () => expect(await admin(streaming)).toHaveLength(1))
    changes.ack(lsn)
    await eventually(async () => expect(await state()).toMatchObject({ active: true, temporary: false }))
  })

  test.each(['cut', 'sever'])('starts again by itself after a %s in the middle', async (fault) => {
    const { table, open } = await published(database)
    await admin(`insert into ${table} select generate_series(1, 5000)`)
    const proxy = await (fault === 'cut' ? startProxy : startSeverableProxy)(url)
    const changes = await open({ url: proxy.url, snapshot, silenceTimeoutMs: 600 })
    expect([await changes.event(), await changes.event()]).toMatchObject([
      { kind: 'begin' },
      { row: { id: 1 } },
    ])
    proxy[fault]()
    await admin(`delete from ${table} where id > 1`)
    expect((await changes.transaction()).slice(-3)).toMatchObject([
      { snapshot: true },
      { row: { id: 1 } },
      {},
    ])
  })

  test("does not take a lost snapshot's acknowledgement for its own", async () => {
    const { open, state } = await published(database)
    const proxy = await startProxy(url)
    const changes = await open({ url: proxy.url, snapshot })
    const lost = await changes.transaction()
    proxy.cut()
    expect((await changes.transaction())[0].snapshot).toBe(true)
    changes.ack(lost.lsn)
    await changes.close()
    expect(await state()).toBeUndefined()
  })

  test('is taken again when a table was rewritten before it could be locked', async () => {
    const { table, open, insert } = await published(database)
    await insert(1)
    let logins = 0
    // The second login comes between the making of the slot and the reading of its snapshot.
    const password = async () => {
      if (++logins === 2) await admin(`alter table ${table} add luck float8 default random()`)
      return new URL(url).password
    }
    expect(ids(await (await open({ snapshot, password })).transaction())).toEqual([1])
    expect(logins).toBe(3)
  })

  test("outlasts the role's timeouts", async () => {
    const { table, open } = await published(database)
    await admin(`insert into ${table} select generate_series(1, 5000)`)
    const options = '-c idle_in_transaction_session_timeout=300 -c idle_session_timeout=300'
    const changes = await open({ snapshot, options, applicationName: table })
    await changes.event()
    await changes.event()
    const idle =
      "select from pg_stat_activity where application_name = $1 and state_change < now() - interval '0.4s'"
    await eventually(async () => expect(await admin(idle, [table])).toHaveLength(2))
    expect(await changes.transaction()).toHaveLength(5000)
  })
})

describe("a snapshot's rows are those that the stream would give", () => {
  /** Runs `fill` before the snapshot and again after it, and gives the rows that each time must yield. */
  async function compare(publications, tables, fill) {
    const { open } = await published(database)
    await admin(fill)
    const changes = await open({ snapshot, publications })
    const existing = rowsOf(await changes.transaction())
    await admin(`truncate ${tables}; ${fill}`)
    expect(existing).toStrictEqual(rowsOf(await changes.transaction()))
    return existing
  }

  test.runIf(majorVersion >= 15)('under row filters and column lists', async () => {
    const t = uniqueName('t')
    await admin(`create table ${t} (id int primary key, secret text, title text);
      create publication ${t}_a for table ${t} (title, id) where (id = 1);
      create publication ${t}_b for table ${t} (id, title) where (title = 'it''s @x $1');
      create publication ${t}_all for table ${t} (id, title);
      create publication ${t}_other for table ${t} (id)`)
    const fill = `insert into ${t} values (1, 's', 'a'), (2, 's', 'it''s @x $1'), (3, 's', null)`
    expect(await compare([`${t}_a`, `${t}_b`], t, fill)).toStrictEqual([
      [t, { id: 1, title: 'a' }],
      [t, { id: 2, title: "it's @x $1" }],
    ])
    await admin(`truncate ${t}`)
    expect(await compare([`${t}_a`, `${t}_all`], t, fill)).toHaveLength(3)
    const { open } = await published(database)
    await expect(open({ snapshot, publications: [`${t}_a`, `${t}_other`] })).rejects.toMatchObject({
      code: 'PUBLICATION_MISMATCH',
    })
  })

  test.each([
    [['leaves'], ['_1', '_2']],
    [['root'], ['', '']],
    [
      ['leaves', 'root'],
      ['', ''],
    ],
  ])('for partitions published by %j', async (kinds, suffixes) => {
    const t = uniqueName('t')
    await admin(`create table ${t} (id int primary key) partition by list (id);
      create table ${t}_1 partition of ${t} for values in (1); create table ${t}_2 partition of ${t} for values in (2);
      create publication ${t}_leaves for table ${t};
      create publication ${t}_root for table ${t} with (publish_via_partition_root)`)
    const rows = await compare(
      kinds.map((kind) => `${t}_${kind}`),
      t,
      `insert into ${t} values (1), (2)`,
    )
    expect(rows).toEqual(suffixes.map((suffix, index) => [t + suffix, { id: index + 1 }]))
  })

  test('for inheriting tables, and with generated and dropped columns', async () => {
    const t = uniqueName('t')
    await admin(`create table ${t} (gone int, id int, twice int generated always as (id * 2) stored);
      create table ${t}_child () inherits (${t}); alter table ${t} drop gone; create publication ${t} for table ${t}`)
    expect(await compare([t], t, `insert into ${t} values (1); insert into ${t}_child values (2)`)).toEqual([
      [t, { id: 1 }],
      [`${t}_child`, { id: 2 }],
    ])
  })

  test.runIf(majorVersion >= 18)('with generated columns that are published', async () => {
    const t = uniqueName('t')
    await admin(`create table ${t} (id int, twice int generated always as (id * 2) stored,
        thrice int generated always as (id * 3) virtual);
      create publication ${t} for table ${t} with (publish_generated_columns = stored)`)
    expect(await compare([t], t, `insert into ${t} values (1)`)).toEqual([[t, { id: 1, twice: 2 }]])
  })
})
