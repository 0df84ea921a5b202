import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { testPool } from '../../support/handles.js'

const { url, admin } = await testDatabase()

test("now() in a transaction is its first statement's time", async () => {
  const serverTime = async () => (await admin('select clock_timestamp()::text as time'))[0].time
  const isSince = 'select now() >= $1::text::timestamptz as since'
  await testPool(url).transaction(async (tx) => {
    expect(await tx.queryOne(isSince, [await serverTime()])).toEqual({ since: true })
    expect(await tx.queryOne(isSince, [await serverTime()])).toEqual({ since: false })
  })
})
