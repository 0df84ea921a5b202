import { expect, test } from 'vitest'
import { createApp } from '../drizzle-shared/app.js'

const app = createApp('drizzle-orm-v1')

test('row types are inferred, in an ES module and in CommonJS', async () => {
  const consumer = new URL('fixtures/consumer.ts', import.meta.url)
  expect(await app.typeCheck(consumer, ['consumer.mts', 'consumer.cts'])).toBe('')
}, 120_000)

test('a CommonJS app gets the same copy of Drizzle as the adapter', async () => {
  const script = `require('pgloom/drizzle-v1')
    console.log(require('pgloom').isQueryRewriter(require('drizzle-orm').sql.raw('select 1')))`
  expect(await app.node('-e', script)).toBe('true\n')
})

test('the adapter for the other version says which one to import', async () => {
  const advice = /UNSUPPORTED_VERSION pgloom\/drizzle is not for drizzle-orm 1\..*'pgloom\/drizzle-v1'/
  expect(await app.loadErrors('pgloom/drizzle')).toEqual(Array(2).fill(expect.stringMatching(advice)))
})
