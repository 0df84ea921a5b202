// What only a whole process shows. It runs the built package.
import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { test } from 'vitest'
import { testDatabase } from '../../support/database.js'

const { url } = await testDatabase()

async function outputOf(body) {
  const program = `const pg = require('pgloom/pg'), connectionString = process.argv[1]; ${body}`
  const cwd = new URL('../../..', import.meta.url)
  return (await promisify(execFile)(process.execPath, ['-e', program, url], { cwd, timeout: 25_000 })).stdout
}

test.concurrent('allowExitOnIdle lets the process end, and the real pg is never loaded', async ({
  expect,
}) => {
  const output = await outputOf(`
    const pool = new pg.Pool({ connectionString, allowExitOnIdle: true, idleTimeoutMillis: 0 })
    pool.query('select 1').then(() => pool.connect()).then(async (client) => {
      const { rows } = await client.query('select 2 as n')
      client.release()
      console.log(String(rows[0].n), Object.keys(require.cache).filter((path) => /modules.pg(-protocol)?[/\\\\]/.test(path)))
    })`)
  expect(output).toBe('2 []\n')
})

test.concurrent("what a callback throws is the app's uncaught exception, and the client goes on", async ({
  expect,
}) => {
  const output = await outputOf(`
    const client = new pg.Client(connectionString)
    process.on('uncaughtException', async ({ message }) => {
      console.log(message, (await client.query('select 1')).command)
      client.end()
    })
    client.connect()
    client.query('select 1', () => { throw new Error('mine') })`)
  expect(output).toBe('mine SELECT\n')
})
