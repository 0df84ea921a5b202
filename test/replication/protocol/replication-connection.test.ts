import { formatLsn, PgoutputDecoder } from 'pgloom/replication'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { startProxy } from '../../support/proxy.js'
import { eventually, otherSession, published, replicationConnection, slotOf, uniqueName } from '../fixture.js'

const database = await testDatabase()
const { url, admin, majorVersion } = database

/** Decodes the stream's data up to and including the first message that is `last`. */
async function readUntil(stream, decode, last) {
  const messages = []
  while (messages.length === 0 || !last(messages.at(-1))) {
    const { value } = await stream.next()
    if (value.type === 'XLogData') messages.push(decode(value.data))
  }
  return messages
}

describe('a replication connection', () => {
  test('identifies the system', async () => {
    const connection = await replicationConnection({ connectionString: url })
    const [{ id }] = await admin('select system_identifier::text as id from pg_control_system()')
    expect(await connection.identifySystem()).toEqual({
      systemId: id,
      timeline: 1,
      lsn: expect.any(BigInt),
      database: database.name,
    })
  })

  test('runs overlapping commands in order, and goes on after an error', async () => {
    const connection = await replicationConnection(url)
    const results = await Promise.allSettled([
      connection.query('select 1 as n'),
      connection.dropSlot('No such; x'),
      connection.query('select \0'),
      connection.query('select null as n'),
    ])
    expect(results).toMatchObject([
      { value: [{ n: '1' }] },
      { reason: { code: '42704', message: expect.stringContaining('No such; x') } },
      { reason: { code: 'INVALID_TEXT' } },
      { value: [{ n: null }] },
    ])
  })

  test('refuses a COPY in place of waiting for ever', async () => {
    const { table } = await published(database)
    const connection = await replicationConnection(url)
    await expect(connection.query(`copy ${table} from stdin`)).rejects.toMatchObject({
      code: 'UNSUPPORTED_COMMAND',
    })
  })

  test('keeps a durable slot when it ends, and not a temporary one', async () => {
    const [durable, temporary] = [slotOf(database), slotOf(database)]
    const connection = await replicationConnection(url)
    const created = await connection.createSlot(durable.slot)
    await connection.createSlot(temporary.slot, { temporary: true })
    expect(await temporary.state()).toMatchObject({ temporary: true })
    await connection.end()
    expect(created).toEqual({
      slot: durable.slot,
      plugin: 'pgoutput',
      consistentPoint: await durable.position(),
    })
    expect(await temporary.state()).toBeUndefined()
    await expect(connection.identifySystem()).rejects.toMatchObject({ code: 'CONNECTION_ENDED' })
  })

  test("exports a slot's snapshot, or uses it", async () => {
    const { table, insert } = await published(database)
    const [exporter, user] = [await replicationConnection(url), await replicationConnection(url)]
    await insert(1)
    const { snapshotName } = await exporter.createSlot(uniqueName('s'), {
      temporary: true,
      snapshot: 'export',
    })
    await user.query('begin isolation level repeatable read read only')
    await user.createSlot(uniqueName('s'), { temporary: true, snapshot: 'use' })
    await insert(2)
    const importer = await otherSession(url)
    await importer.query(`begin isolation level repeatable read; set transaction snapshot '${snapshotName}'`)
    expect((await importer.query(`select id from ${table}`)).rows).toEqual([{ id: 1 }])
    expect(await user.query(`select id from ${table}`)).toEqual([{ id: '1' }])
  })

  test('drops a slot in use only when told to wait', async () => {
    const { slot, state } = slotOf(database)
    const [holder, dropper] = [await replicationConnection(url), await replicationConnection(url)]
    await holder.createSlot(slot, { plugin: 'test_decoding' })
    const stream = await holder.start({ slot })
    await expect(dropper.dropSlot(slot)).rejects.toMatchObject({ code: '55006' })
    const dropping = dropper.dropSlot(slot, { wait: true })
    await stream.stop()
    await dropping
    expect(await state()).toBeUndefined()
  })

  test('cancels a waiting command when it ends', async () => {
    const { slot, state } = slotOf(database)
    const writer = await otherSession(url)
    await writer.query('begin; select txid_current()')
    const connection = await replicationConnection(url)
    const creating = expect(connection.createSlot(slot)).rejects.toMatchObject({ code: 'CONNECTION_ENDED' })
    await eventually(async () => expect(await state()).toBeDefined())
    await connection.end()
    await creating
    await eventually(async () => expect(await state()).toBeUndefined())
  })

  test('streams test_decoding as bytes, from a given position and with its arguments', async () => {
    const { table, slot, insert } = await published(database)
    const proxy = await startProxy(url)
    proxy.split = 7
    const connection = await replicationConnection(proxy.url)
    await connection.createSlot(slot, { plugin: 'test_decoding' })
    await insert(1)
    const { lsn } = await connection.identifySystem()
    await insert(2)
    const stream = await connection.start({
      slot,
      lsn,
      pluginArguments: { 'include-xids': false, 'skip-empty-xacts': null },
    })
    expect(await readUntil(stream, String, (line) => line === 'COMMIT')).toEqual([
      'BEGIN',
      `table public.${table}: INSERT: id[integer]:2 title[text]:null`,
      'COMMIT',
    ])
    await expect(connection.identifySystem()).rejects.toMatchObject({ code: 'ALREADY_STREAMING' })
    for await (const _ of stream) break
    await expect(connection.start({ slot })).rejects.toThrow(/only once/)
    await connection.dropSlot(slot)
    expect(() => connection.sendStandbyStatusUpdate({ write: lsn })).toThrow(/needs a running stream/)
  })

  test('sends a status update whose flush and apply default to write, and its time to now', async () => {
    const { slot, position, insert } = await published(database)
    const connection = await replicationConnection(url)
    await connection.createSlot(slot, { plugin: 'test_decoding' })
    await insert(1)
    const { lsn } = await connection.identifySystem()
    const stream = await connection.start({ slot })
    const before = new Date()
    connection.sendStandbyStatusUpdate({ write: lsn, replyRequested: true })
    await eventually(async () => expect(await position()).toBe(lsn))
    const [seen] = await admin(
      `select write_lsn = $2 and flush_lsn = $2 and replay_lsn = $2 as same,
         reply_time between $3 and clock_timestamp() as now from pg_stat_replication where pid = $1`,
      [connection.processId, formatLsn(lsn), before],
    )
    expect(seen).toEqual({ same: true, now: true })
    for await (const message of stream) {
      if (message.type !== 'PrimaryKeepalive') continue
      expect(message.serverTime.getFullYear()).toBe(before.getFullYear())
      break
    }
  })

  test('ends a stream with the error that ended it, or quietly after end() or stop()', async () => {
    const { slot } = slotOf(database)
    const drain = async (stream) => {
      for await (const _ of stream);
    }
    const first = await replicationConnection(url)
    await first.createSlot(slot, { plugin: 'test_decoding' })
    const draining = drain(await first.start({ slot }))
    await first.end()
    await draining
    const stopped = await replicationConnection(url)
    const stream = await stopped.start({ slot })
    await Promise.all([drain(stream).then(() => stopped.identifySystem()), stream.stop()])
    const second = await replicationConnection(url)
    const failing = expect(drain(await second.start({ slot }))).rejects.toMatchObject({ code: '57P01' })
    await admin('select pg_terminate_backend($1)', [second.processId])
    await failing
  })
})

describe('the pgoutput decoder', () => {
  async function streamOf(table, pluginArguments, slotOptions = {}) {
    const connection = await replicationConnection(url, { options: '-c logical_decoding_work_mem=64kB' })
    const slot = uniqueName('s')
    await connection.createSlot(slot, { temporary: true, ...slotOptions })
    const stream = await connection.start({
      slot,
      pluginArguments: { publication_names: table, ...pluginArguments },
    })
    const decoder = new PgoutputDecoder()
    const decode = (data) => decoder.decode(data)
    return async function until(type) {
      const messages = await readUntil(stream, decode, (message) => message.type === type)
      // PostgreSQL 14 also sends transactions that are empty.
      return type === 'Commit' && messages.length === 2 ? until(type) : messages
    }
  }
  const bulk = (table, from) =>
    `insert into ${table} select g, 'row' from generate_series(${from}, ${from + 1999}) g`

  test('reads every message of version 1', async () => {
    await admin("create type mood as enum ('calm')")
    const { table } = await published(database, 'id int primary key, mood mood')
    const until = await streamOf(table, { proto_version: 1, messages: true })
    const [session, origin] = [await otherSession(url), uniqueName('origin')]
    await session.query(`select pg_replication_origin_create('${origin}')`)
    await session.query(`select pg_replication_origin_session_setup('${origin}')`)
    await session.query(`select pg_replication_origin_xact_setup('1/2', '2020-01-02 03:04:05.678+00');
      insert into ${table} values (1, 'calm'); update ${table} set id = 2; delete from ${table};
      select pg_logical_emit_message(true, 'note', 'héllo'); truncate ${table} restart identity`)
    const [{ relationId, typeId }] = await admin(
      `select '${table}'::regclass::oid as "relationId", 'mood'::regtype::oid as "typeId"`,
    )
    const messages = await until('Commit')
    const commitTime = new Date('2020-01-02T03:04:05.678Z')
    // The server may describe the table again at any point.
    const firsts = messages.filter(({ type }, index) => messages.findIndex((m) => m.type === type) === index)
    expect(firsts.slice(0, 8)).toEqual([
      { type: 'Begin', xid: expect.any(Number), commitTime, commitLsn: messages.at(-1).commitLsn },
      { type: 'Origin', name: origin, originLsn: 0x1_0000_0002n },
      { type: 'Type', dataTypeID: typeId, schema: 'public', name: 'mood' },
      {
        type: 'Relation',
        relationId,
        schema: 'public',
        table,
        replicaIdentity: 'default',
        columns: [
          { name: 'id', key: true, dataTypeID: 23, dataTypeModifier: -1 },
          { name: 'mood', key: false, dataTypeID: typeId, dataTypeModifier: -1 },
        ],
      },
      { type: 'Insert', relationId, row: ['1', 'calm'] },
      { type: 'Update', relationId, oldKind: 'key', old: ['1', null], row: ['2', 'calm'] },
      { type: 'Delete', relationId, oldKind: 'key', old: ['2', null] },
      {
        type: 'Message',
        transactional: true,
        lsn: expect.any(BigInt),
        prefix: 'note',
        content: Buffer.from('héllo'),
      },
    ])
    expect(messages.slice(-2)).toMatchObject([
      { type: 'Truncate', relationIds: [relationId], cascade: false, restartIdentity: true },
      { type: 'Commit', commitTime },
    ])
    expect(messages.at(-1).endLsn).toBeGreaterThan(messages.at(-1).commitLsn)
  })

  test('reads the streamed transactions and binary values of version 2', async () => {
    const { table, insert } = await published(database)
    const until = await streamOf(table, { proto_version: 2, streaming: true, binary: true })
    const session = await otherSession(url)
    const [{ xid }] = (await session.query('begin; select txid_current()::int as xid'))[1].rows
    await session.query(bulk(table, 1))
    await session.query(`savepoint a; ${bulk(table, 5000)}`)
    await insert(-1)
    const early = await until('Commit')
    await session.query('rollback to a; commit')
    const late = await until('StreamCommit')
    expect(early[0]).toEqual({ type: 'StreamStart', xid, firstSegment: true })
    expect(early[2]).toMatchObject({
      type: 'Insert',
      xid,
      row: [Buffer.from([0, 0, 0, 1]), Buffer.from('row')],
    })
    expect(early.at(-2)).toMatchObject({ type: 'Insert', xid: undefined, row: [Buffer.alloc(4, 255), null] })
    const abort = late.find(({ type }) => type === 'StreamAbort')
    expect(abort).toMatchObject({ xid, abortLsn: undefined })
    expect(abort.subXid).toBeGreaterThan(xid)
    expect(late.at(-1)).toMatchObject({ xid, endLsn: expect.any(BigInt) })
    expect(
      [...early, ...late].filter((message) => message.type === 'Insert' && message.xid === xid),
    ).toHaveLength(2000)
  })

  test.runIf(majorVersion >= 15)('reads the two-phase transactions of version 3', async () => {
    const { table } = await published(database)
    const until = await streamOf(
      table,
      { proto_version: 3, two_phase: true, streaming: true },
      { twoPhase: true },
    )
    const gid = uniqueName('gid')
    await admin(`begin; insert into ${table} values (0); prepare transaction '${gid}'`)
    const prepared = await until('Prepare').finally(() => admin(`rollback prepared '${gid}'`))
    expect(prepared[0]).toEqual({ ...prepared.at(-1), type: 'BeginPrepare', gid })
    const { xid, endLsn, prepareTime } = prepared[0]
    expect((await until('RollbackPrepared')).at(-1)).toMatchObject({
      gid,
      xid,
      prepareEndLsn: endLsn,
      prepareTime,
    })

    await admin(`begin; ${bulk(table, 1)}; prepare transaction '${gid}'`)
    await admin(`commit prepared '${gid}'`)
    const [prepare, commit] = (await until('CommitPrepared')).slice(-2)
    expect(prepare).toMatchObject({ type: 'StreamPrepare', gid })
    expect(commit).toMatchObject({ gid, xid: prepare.xid })
    expect(commit.commitLsn).toBeGreaterThanOrEqual(prepare.endLsn)
  })

  test.runIf(majorVersion >= 16)('reads the longer abort of version 4', async () => {
    const { table, insert } = await published(database)
    const until = await streamOf(table, { proto_version: 4, streaming: 'parallel' })
    const session = await otherSession(url)
    await session.query(`begin; ${bulk(table, 1)}`)
    await insert(-1)
    const [{ xid }] = await until('Commit')
    await session.query('rollback')
    await insert(-2)
    const abort = (await until('StreamAbort')).at(-1)
    expect(abort).toMatchObject({ xid, subXid: xid, abortLsn: expect.any(BigInt) })
    expect(abort.abortTime.getFullYear()).toBe(new Date().getFullYear())
  })
})
