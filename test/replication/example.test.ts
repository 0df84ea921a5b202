import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { eventually } from './fixture.js'

const { url, admin } = await testDatabase()
const example = fileURLToPath(new URL('../../examples/replication/print-changes.js', import.meta.url))

test("the example prints a table's rows and changes, and exits by itself on Ctrl-C", async () => {
  await admin("create table book (id int primary key, title text); insert into book values (1, 'Emma')")
  const child = spawn(process.execPath, [example, 'book'], {
    env: { ...process.env, DATABASE_URL: url },
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  onTestFinished(async () => {
    child.kill('SIGKILL')
    await eventually(() =>
      admin(
        'select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()',
      ),
    )
  })
  const lines = []
  createInterface(child.stdout).on('line', (line) => lines.push(line))
  await eventually(() => expect(lines).toHaveLength(1))
  await admin("update book set title = 'Persuasion'; delete from book")
  await eventually(() => expect(lines).toHaveLength(3))
  child.kill('SIGINT')
  expect(await once(child, 'exit')).toEqual([0, null])
  expect(lines).toEqual([
    'snapshot book {"id":1,"title":"Emma"}',
    'update book {"id":1,"title":"Persuasion"}',
    'delete book {"id":1}',
  ])
})
