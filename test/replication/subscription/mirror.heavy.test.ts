import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import fc from 'fast-check'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { startServer } from '../../support/server.js'
import { adminOf, eventually } from '../fixture.js'
import { startPrimaryAndStandby } from './standby.js'

const { majorVersion } = await testDatabase()
const consumer = fileURLToPath(new URL('mirror-consumer.js', import.meta.url))
const toasted = "(select string_agg(md5(random()::text), '') from generate_series(1, 80))"

/** Each transaction also adds a row that nothing touches again, so no later write can hide its loss. */
function randomTransactions() {
  const id = fc.integer({ min: 1, max: 120 })
  const statement = fc.oneof(
    id.map((id) => `insert into item values (${id}, 0, ${toasted}) on conflict do nothing`),
    id.map((id) => `update item set count = count + 1 where id between ${id} and ${id + 5}`),
    id.map((id) => `delete from item where id = ${id}`),
    id.map((id) => `update item set id = nextval('fresh') where id = ${id}`),
  )
  const ending = fc.constantFrom('commit', 'commit', 'commit', 'rollback')
  return fc
    .sample(fc.tuple(fc.array(statement, { maxLength: 4 }), ending), { seed: 7, numRuns: 500 })
    .map(
      ([statements, end]) =>
        `begin; insert into item values (nextval('fresh'), 0); ${[...statements, end].join('; ')}`,
    )
}

/** Keeps writing to `item`, on whichever server `source.url` names by then. */
async function startMirror(source, directory, consumerOptions) {
  const admin = (sql) => adminOf(source.url)(sql)
  await admin(`create table item (id int primary key, count int, body text); create sequence fresh start 1000;
    insert into item select g, 0, 'old' from generate_series(1, 100) g; create publication items for table item`)

  const transactions = randomTransactions()
  let written = 0
  let writing = true
  const pools = new Map()
  const writers = [1, 2].map(async () => {
    while (writing) {
      const { url } = source
      if (!pools.has(url))
        pools.set(
          url,
          new pg.Pool({ connectionString: url }).on('error', () => {}),
        )
      await pools
        .get(url)
        .query(transactions[written % transactions.length])
        .then(
          () => written++,
          () => {},
        )
      await new Promise((resolve) => setTimeout(resolve, 15))
    }
  })
  const stopWriting = async () => {
    writing = false
    await Promise.all(writers)
    for (const pool of pools.values()) if (!pool.ended) await pool.end()
  }
  onTestFinished(stopWriting)

  const file = join(directory, 'mirror.json')
  const mirror = () => (existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')).rows : {})
  const run = (fate = {}) => {
    const child = spawn(
      process.execPath,
      [
        '--disable-warning=PGLOOM_REPLICATION',
        consumer,
        JSON.stringify({ file, ...consumerOptions, ...fate }),
      ],
      {
        stdio: 'inherit',
      },
    )
    onTestFinished(() => void child.kill('SIGKILL'))
    return { child, exit: once(child, 'exit') }
  }
  const caughtUp = async () => {
    const [{ id }] = await admin("insert into item values (nextval('fresh')) returning id")
    await eventually(() => expect(mirror()[id]).toBeDefined())
  }
  const wroteMore = (count) => {
    const before = written
    return eventually(() => expect(written).toBeGreaterThan(before + count))
  }
  const expectEqualAndStop = async ({ child, exit }) => {
    await stopWriting()
    await caughtUp()
    expect(written).toBeGreaterThan(20)
    expect(Object.values(mirror())).toEqual(await admin('select * from item order by id'))
    child.kill('SIGTERM')
    expect(await exit).toEqual([0, null])
  }
  return { run, caughtUp, wroteMore, expectEqualAndStop }
}

test('a mirror ends equal to its source, though its consumer is killed and the server restarted', async () => {
  const server = await startServer({ wal_level: 'logical', deadlock_timeout: '20ms' })
  onTestFinished(() => server.remove())
  const { run, caughtUp, expectEqualAndStop } = await startMirror(server, server.directory, {
    url: server.url,
  })

  // In the snapshot, after it, and then at places in the stream.
  for (const fate of [
    { dieAfterEvents: 50 },
    { dieAfterSaves: 1 },
    { dieAfterSaves: 6 },
    { dieAfterEvents: 43 },
  ]) {
    expect(await run(fate).exit).toEqual([null, 'SIGKILL'])
  }
  let running = run()
  for (const mode of ['immediate', 'fast']) {
    await caughtUp()
    await server.stop(mode)
    await server.start()
  }
  await caughtUp()
  running.child.kill('SIGKILL')
  await running.exit
  await server.stop('immediate')
  await server.start()
  running = run()
  await caughtUp()
  await expectEqualAndStop(running)
}, 60_000)

test.runIf(majorVersion >= 17)(
  'a mirror ends equal to the standby that is promoted when the primary is killed under writes',
  async () => {
    const cluster = await startPrimaryAndStandby({ deadlock_timeout: '20ms' })
    onTestFinished(() => cluster.remove())
    const { primary, standby } = cluster
    const source = { url: primary.url }
    const consumerOptions = { url: cluster.url, options: { failover: true } }
    const mirror = await startMirror(source, primary.server.directory, consumerOptions)
    let running = mirror.run()
    await mirror.caughtUp()
    await cluster.synced('mirror')
    await mirror.wroteMore(10)

    await primary.server.stop('immediate')
    await cluster.promote()
    source.url = standby.url
    await mirror.wroteMore(10)
    await mirror.caughtUp()

    running.child.kill('SIGKILL')
    await running.exit
    await mirror.wroteMore(5)
    running = mirror.run({ options: { createSlot: false } })
    await mirror.expectEqualAndStop(running)
  },
  60_000,
)
