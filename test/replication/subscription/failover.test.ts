import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { eventually, ids, published, replicationConnection, slotOf, warnings } from '../fixture.js'

const database = await testDatabase()
const supported = database.majorVersion >= 17
const failure = (code, advice) => ({ code, message: expect.stringContaining(advice) })
const failover = true

test.each([false, true])('createSlot: false refuses a missing slot (snapshot: %s)', async (snapshot) => {
  const { open, insert, state } = await published(database)
  await expect(open({ createSlot: false, snapshot })).rejects.toMatchObject(
    failure('SLOT_MISSING', 'createSlot'),
  )
  expect(await state()).toBeUndefined()
  await (await open()).close()
  await insert(1)
  expect(ids(await (await open({ createSlot: false, snapshot })).transaction())).toEqual([1])
})

test.skipIf(supported)('failover is refused before PostgreSQL 17, and no slot is made', async () => {
  const { slot, open, state } = await published(database)
  const refusal = failure('INVALID_OPTION', 'needs PostgreSQL 17')
  for (const snapshot of [false, true])
    await expect(open({ failover, snapshot })).rejects.toMatchObject(refusal)
  const connection = await replicationConnection(database.url)
  await expect(connection.createSlot(slot, { failover })).rejects.toMatchObject(refusal)
  expect(await state()).toBeUndefined()
})

describe.runIf(supported)('failover: true', () => {
  test('makes a failover slot, and warns once that no standby is waited for', async () => {
    const { slot, open, insert, state } = await published(database)
    const [warned, notices] = [warnings(), []]
    const changes = await open({ failover, onNotice: (notice) => notices.push(notice) })
    expect(await state()).toMatchObject({ failover })
    await database.admin('select pg_terminate_backend($1, 5000)', [(await state()).active_pid])
    await insert(1).then(changes.transaction)
    expect(warned).toEqual([expect.stringMatching(`synchronized_standby_slots is empty.*"${slot}"`)])
    expect(notices).toContainEqual({ severity: 'WARNING', code: '01000', message: warned[0] })
  })

  test('turns an existing slot into one, with its changes, and it stays one without the option', async () => {
    const { open, insert, state } = await published(database)
    warnings()
    await (await open()).close()
    await insert(1)
    await (await open({ failover })).close()
    expect(ids(await (await open()).transaction())).toEqual([1])
    expect(await state()).toMatchObject({ failover })
  })

  test.each(['close', 'event'])("holds for a snapshot's slot by the next %s()", async (method) => {
    const { open, state } = await published(database)
    warnings()
    const changes = await open({ failover, snapshot: true })
    changes.ack((await changes.transaction()).lsn)
    changes[method]()
    await eventually(async () => expect(await state()).toMatchObject({ failover }))
  })

  test('is an option of createSlot', async () => {
    const { slot, state } = slotOf(database)
    await (await replicationConnection(database.url)).createSlot(slot, { failover })
    expect(await state()).toMatchObject({ failover })
  })
})
