import { formatLsn } from 'pgloom/replication'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { startProxy } from '../../support/proxy.js'
import { eventually, ids, kinds, published, walPosition } from '../fixture.js'

const database = await testDatabase()
const { url, admin } = database
const quickBeats = { options: '-c wal_sender_timeout=1s' }

/** Writes to another table, and waits until the subscription has told the server that it saw that go by. */
async function passUnpublishedWrite(slot) {
  await (await published(database)).insert(1)
  const lsn = await walPosition(database)
  const seen = `select from pg_stat_replication join pg_replication_slots on pid = active_pid
    where slot_name = $1 and write_lsn >= $2`
  await eventually(async () => expect(await admin(seen, [slot, formatLsn(lsn)])).toHaveLength(1))
}

describe('the slot', () => {
  test('keeps what was not acknowledged, however many keepalives pass', async () => {
    const { slot, open, insert } = await published(database)
    const changes = await open(quickBeats)
    for (const id of [1, 2]) await insert(id)
    changes.ack((await changes.transaction()).lsn)
    await changes.transaction()
    await passUnpublishedWrite(slot)
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([2])
  })

  test.each([0, 1, 2])('keeps a transaction of which %i events were taken', async (count) => {
    const { slot, open, insert } = await published(database)
    const changes = await open(quickBeats)
    await insert(1)
    for (let taken = 0; taken < count; taken++) await changes.event()
    await passUnpublishedWrite(slot)
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([1])
  })

  test('keeps a free-standing message until its own lsn is acknowledged', async () => {
    const { slot, open, insert } = await published(database)
    const first = await open(quickBeats)
    await admin("select pg_logical_emit_message(false, 'alone', 'a'), txid_current()")
    await first.event()
    await passUnpublishedWrite(slot)
    await first.close()
    const second = await open()
    const message = await second.event()
    expect(message.prefix).toBe('alone')
    second.ack(message.lsn)
    await second.close()
    await insert(1)
    expect(kinds(await (await open()).transaction())).toEqual(['begin', 'insert', 'commit'])
  })

  test.each([false, true])(
    'moves past a message for a loop that acknowledges only commits (connection lost: %s)',
    async (lost) => {
      const { open, position, state } = await published(database)
      const changes = await open()
      await admin("select pg_logical_emit_message(false, 'other_tool', ''), txid_current()")
      const message = await changes.event()
      if (lost) await admin('select pg_terminate_backend($1, 5000)', [(await state()).active_pid])
      await (await published(database)).insert(1)
      const end = await walPosition(database)
      const empty = await changes.transaction()
      expect([...empty]).toMatchObject([
        { kind: 'begin', xid: 0, snapshot: false },
        { kind: 'commit', xid: 0, lsn: message.lsn },
      ])
      expect(await position()).toBeLessThan(message.lsn)
      changes.ack(empty.lsn)
      changes.event()
      await eventually(async () => expect(await position()).toBeGreaterThanOrEqual(end))
    },
  )

  test('moves on past other tables when nothing is outstanding', async () => {
    const { open, insert, position } = await published(database)
    const changes = await open()
    await insert(1)
    const { lsn } = await changes.transaction()
    await (await published(database)).insert(1)
    const end = await walPosition(database)
    changes.ack(lsn)
    // PostgreSQL 14 sends empty transactions, which are passed over only as events are asked for.
    if (database.majorVersion < 15) changes.event()
    await eventually(async () => expect(await position()).toBeGreaterThanOrEqual(end))
  })
})

describe('ack', () => {
  test('covers every earlier transaction, and an older one takes nothing back', async () => {
    const { open, insert } = await published(database)
    const changes = await open()
    for (const id of [1, 2, 3]) await insert(id)
    const [first, second] = [await changes.transaction(), await changes.transaction()]
    changes.ack(second.lsn)
    changes.ack(first.lsn)
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([3])
  })

  test('refuses what was not delivered in full, and what is no LSN', async () => {
    const { open, insert } = await published(database)
    const changes = await open()
    await insert(1)
    await changes.event()
    const end = await walPosition(database)
    expect(() => changes.ack(end)).toThrow(expect.objectContaining({ code: 'INVALID_ACK' }))
    expect(() => changes.ack('0/1')).toThrow(expect.objectContaining({ code: 'INVALID_LSN' }))
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([1])
  })
})

describe('closing', () => {
  test('ends a waiting loop, frees the slot, and may be repeated', async () => {
    const { open, state } = await published(database)
    const changes = await open()
    const waiting = [changes.event(), changes.event()]
    await Promise.all([changes.close(), changes.close()])
    expect(await Promise.all([...waiting, changes.event()])).toEqual([undefined, undefined, undefined])
    expect(await state()).toMatchObject({ active: false })
  })

  test('sends the last acknowledgement in the middle of a large transaction', async () => {
    const { table, open, insert, state } = await published(database)
    const changes = await open()
    await insert(0)
    await admin(`insert into ${table} select g, repeat('x', 500) from generate_series(1, 20000) g`)
    const { lsn } = await changes.transaction()
    await changes.event()
    changes.ack(lsn)
    await changes.close()
    expect(await state()).toMatchObject({ active: false })
    const again = await open()
    expect([await again.event(), await again.event()]).toMatchObject([{ kind: 'begin' }, { row: { id: 1 } }])
  })

  test.each(['cut', 'stall'])('sends the last acknowledgement after the link was left %s', async (fault) => {
    const { open, insert } = await published(database)
    const proxy = await startProxy(url)
    const changes = await open({ url: proxy.url })
    for (const id of [1, 2]) await insert(id)
    const { lsn } = await changes.transaction()
    proxy[fault]()
    changes.ack(lsn)
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([2])
  })

  test('leaving the loop frees the slot, and a later loop or acknowledgement still counts', async () => {
    const { open, insert, state } = await published(database)
    const changes = await open()
    for (const id of [1, 2, 3]) await insert(id)
    const seen = []
    for (const _ of [1, 2]) {
      for await (const event of changes) {
        seen.push(event)
        if (event.kind === 'commit') break
      }
      changes.ack(seen.at(-1).lsn)
      expect(await state()).toMatchObject({ active: false })
    }
    expect(ids(seen)).toEqual([1, 2])
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([3])
  })

  test('a new loop repeats what the last one did not acknowledge', async () => {
    const { open, insert } = await published(database)
    const changes = await open()
    for (const id of [1, 2, 3]) await insert(id)
    const seen = []
    const loop = async (failAt) => {
      for await (const event of changes) {
        if (event.row) seen.push(event.row.id)
        if (event.kind !== 'commit') continue
        if (seen.at(-1) === failAt) throw new Error('the sink is down')
        changes.ack(event.lsn)
      }
    }
    for (const failAt of [2, 3]) await expect(loop(failAt)).rejects.toThrow('the sink is down')
    expect(seen).toEqual([1, 2, 2, 3])
  })

  test('what an earlier loop was given can be acknowledged during the next', async () => {
    const { open, insert } = await published(database)
    const changes = await open()
    for (const id of [1, 2, 3]) await insert(id)
    await changes.transaction()
    const { lsn } = await changes.transaction()
    for await (const _ of changes) break
    expect(ids(await changes.transaction())).toEqual([1])
    changes.ack(lsn)
    await changes.close()
    expect(ids(await (await open()).transaction())).toEqual([3])
  })

  test.each(['close', 'event'])('an acknowledgement after close is sent by the next %s()', async (method) => {
    const { open, insert, position } = await published(database)
    const changes = await open()
    await insert(1)
    const { lsn } = await changes.transaction()
    await changes.close()
    changes.ack(lsn)
    await changes[method]()
    expect(await position()).toBe(lsn)
  })

  test('an abort rejects the loop, and keeps the acknowledgement', async () => {
    const { open, insert } = await published(database)
    const controller = new AbortController()
    const changes = await open({ signal: controller.signal })
    await insert(1)
    changes.ack((await changes.transaction()).lsn)
    const waiting = changes.event()
    controller.abort('enough')
    await expect(waiting).rejects.toMatchObject({ code: 'ABORTED', cause: 'enough' })
    await insert(2)
    expect(ids(await (await open()).transaction())).toEqual([2])
  })
})
