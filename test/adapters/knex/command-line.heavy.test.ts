import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { createApp } from '../drizzle-shared/app.js'

const { url, admin } = await testDatabase()
const app = createApp('drizzle-orm')
const installed = fileURLToPath(new URL('../../../node_modules/knex', import.meta.url))
symlinkSync(installed, join(app.folder, 'node_modules/knex'), 'junction')

test("Knex's command line migrates from a CommonJS knexfile, and exits", async () => {
  mkdirSync(join(app.folder, 'migrations'))
  writeFileSync(
    join(app.folder, 'knexfile.js'),
    `module.exports = { client: require('pgloom/knex').PgloomClient, pool: require('pgloom').createPool(${JSON.stringify(url)}) }`,
  )
  writeFileSync(
    join(app.folder, 'migrations/1.js'),
    "exports.up = exports.down = (db) => db.schema.createTable('t', (table) => table.increments())",
  )
  expect(await app.node(join(installed, 'bin/cli.js'), 'migrate:latest')).toContain('1 migrations')
  expect(await admin('select id from t')).toEqual([])
})
