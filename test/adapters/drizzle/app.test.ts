import { copyFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { createApp } from '../drizzle-shared/app.js'

const { url, admin } = await testDatabase()
await admin("create table event as select 1 as id, timestamp '1970-01-01 00:00:05' as at")
const app = createApp('drizzle-orm')
copyFileSync(new URL('fixtures/app.cjs', import.meta.url), join(app.folder, 'app.cjs'))
const printed = `${JSON.stringify({ times: Array(5).fill(5000), fragment: { id: 1 }, errors: [true, true, true] })}\n`

test('row types are inferred, in an ES module and in CommonJS', async () => {
  const consumer = new URL('fixtures/consumer.ts', import.meta.url)
  expect(await app.typeCheck(consumer, ['consumer.mts', 'consumer.cts'])).toBe('')
}, 120_000)

test("a CommonJS app's builders are queries, and its error classes are the ones thrown", async () => {
  expect(await app.node('app.cjs', url)).toBe(printed)
})

test('so they are when that app is bundled and minified', async () => {
  const options = { bundle: true, minify: true, platform: 'node', external: ['pg'] }
  await build({ ...options, absWorkingDir: app.folder, entryPoints: ['app.cjs'], outfile: 'bundle.cjs' })
  expect(await app.node('bundle.cjs', url)).toBe(printed)
})

test('an ES module can use tables and fragments that a CommonJS module made', async () => {
  const script = `
    import { createRequire } from 'node:module'
    import { drizzle } from 'pgloom/drizzle'
    const require = createRequire(import.meta.url)
    const { eq, sql } = require('drizzle-orm')
    const { integer, pgTable, timestamp } = require('drizzle-orm/pg-core')
    require('pgloom/drizzle')

    const event = pgTable('event', { id: integer(), at: timestamp() })
    const db = drizzle(process.argv[1])
    const row = await db.$client.queryOne(db.select().from(event).where(eq(event.id, 1)))
    console.log(row.at.getTime(), await db.$client.queryOne(sql.raw('select 2 as n')))
    await db.$client.end()`
  expect(await app.node('--input-type=module', '-e', script, url)).toBe('5000 { n: 2 }\n')
})

test('the adapter for the other version says which one to import', async () => {
  const advice = /UNSUPPORTED_VERSION pgloom\/drizzle-v1 is not for drizzle-orm 0\.45.*'pgloom\/drizzle'/
  expect(await app.loadErrors('pgloom/drizzle-v1')).toEqual(Array(2).fill(expect.stringMatching(advice)))
})
