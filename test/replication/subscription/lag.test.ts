import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { eventually, published, walPosition } from '../fixture.js'

const database = await testDatabase()
const { admin } = database

test('stats tells what was received from what was acknowledged', async () => {
  const { open, insert, position } = await published(database)
  const changes = await open()
  const start = changes.stats().acknowledged
  expect(start).toBeLessThanOrEqual(await position())
  await insert(1)
  const { lsn } = await changes.transaction()
  const { received, acknowledged, bytesBehind } = changes.stats()
  expect(received).toBeGreaterThanOrEqual(lsn)
  expect(acknowledged).toBe(start)
  expect(bytesBehind).toBeGreaterThan(0)
  changes.ack(lsn)
  await changes.close()
  expect(changes.stats().acknowledged).toBe(lsn)
})

test.each(['stalls', 'has left its loop'])('the lag keeps growing while the consumer %s', async (how) => {
  const { table, open, insert } = await published(database)
  const changes = await open()
  await insert(0)
  const { lsn } = await changes.transaction()
  changes.ack(lsn)
  if (how === 'has left its loop') await changes[Symbol.asyncIterator]().return()
  await admin(`insert into ${table} select g, repeat('x', 1000) from generate_series(1, 1000) g`)
  const written = await walPosition(database)
  await admin(`create table ${table}_other as select generate_series(1, 10000)`)
  const end = await walPosition(database)
  await eventually(() =>
    expect(changes.stats().bytesBehind).toBeGreaterThan(Number(end - written) + 1_000_000),
  )
  expect(changes.stats().received).toBeLessThan(written)
})

test('a quiet publication has no lag, however much else is written', async () => {
  const { table, open } = await published(database)
  const changes = await open()
  changes.event()
  await admin(`create table ${table}_other as select generate_series(1, 10000)`)
  const end = await walPosition(database)
  await eventually(() => {
    const { received, bytesBehind } = changes.stats()
    expect([received >= end, bytesBehind]).toEqual([true, 0])
  })
})
