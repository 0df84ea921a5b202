// Changes a second through logical replication, and the memory that one huge transaction takes.
//
//   npm run build && node bench/replication.js [--changes 300000] [--rounds 5] [--rows 1000000] [--only speed|memory]
//
// The changes are written first. Each entrant then reads them from its own copy of one slot, in a process of
// its own, and is timed from connecting to the last commit.
import { execFile } from 'node:child_process'
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { parseArgs, promisify } from 'node:util'
import { cpuMicros, median, peakMegabytes } from './statistics.js'

const MARK = 'a line of the benchmark'
const run = promisify(execFile)

/** Each reads `changes` inserts, and gives their count and the sum of their ids. */
const consumers = {
  async pgloom({ url, slot, changes, slow }, stopwatch) {
    const { subscribe } = await import('pgloom/replication')
    const seen = { count: 0, sum: 0 }
    stopwatch.start()
    const subscription = await subscribe(url, { slot, publications: ['lines'] })
    for await (const event of subscription) {
      if (event.kind === 'insert') {
        seen.sum += event.row.id
        if (++seen.count % 1000 === 0 && slow) await delay(seen.count === 1000 ? 5000 : 10)
      } else if (event.kind === 'commit') {
        subscription.ack(event.lsn)
        if (seen.count < changes) continue
        stopwatch.stop()
        break
      }
    }
    await subscription.close()
    return seen
  },

  // By default it acknowledges every message.
  'pg-logical-replication': (job, stopwatch) => pgLogicalReplication(job, stopwatch, {}),
  'pg-logical-replication, never acknowledging': (job, stopwatch) =>
    pgLogicalReplication(job, stopwatch, { acknowledge: { auto: false } }),
}

async function pgLogicalReplication({ url, slot, changes }, stopwatch, config) {
  const { LogicalReplicationService, PgoutputPlugin } = await import('pg-logical-replication')
  const seen = { count: 0, sum: 0 }
  stopwatch.start()
  const service = new LogicalReplicationService({ connectionString: url }, config)
  await new Promise((resolve, reject) => {
    service.on('error', reject)
    service.on('data', (_lsn, message) => {
      if (message.tag === 'insert') {
        seen.count++
        seen.sum += message.new.id
      } else if (message.tag === 'commit' && seen.count >= changes) resolve()
    })
    service
      .subscribe(new PgoutputPlugin({ protoVersion: 1, publicationNames: ['lines'] }), slot)
      .catch(reject)
  })
  stopwatch.stop()
  await service.stop()
  return seen
}

async function consume(name, job) {
  const used = { seconds: 0, cpuMicros: 0 }
  const add = (sign) => {
    used.seconds += (sign * performance.now()) / 1000
    used.cpuMicros += sign * cpuMicros()
  }
  const seen = await consumers[name](job, { start: () => add(-1), stop: () => add(1) })
  console.log(JSON.stringify({ ...seen, ...used, megabytes: peakMegabytes() }))
}

const inOwnProcess = (name) => async (job) => {
  const args = [fileURLToPath(import.meta.url), '--consumer', name, '--job', JSON.stringify(job)]
  const result = JSON.parse((await run(process.execPath, args)).stdout)
  if (result.sum !== (job.changes * (job.changes + 1)) / 2) throw new Error(`${name} read the wrong rows`)
  return result
}

/** It decodes nothing, and writes the plugin's bytes to a file that it does not sync. */
const recvlogical =
  (program, file) =>
  async ({ url, slot, endLsn }) => {
    const options = ['-o', 'proto_version=1', '-o', 'publication_names=lines', '-F', '0', '-f', file]
    const startedAt = performance.now()
    await run(program, ['-d', url, '-S', slot, '--start', '--no-loop', '-E', endLsn, ...options])
    const seconds = (performance.now() - startedAt) / 1000
    const output = readFileSync(file)
    rmSync(file)
    let count = 0
    for (let at = output.indexOf(MARK); at >= 0; at = output.indexOf(MARK, at + 1)) count++
    return { count, seconds }
  }

function findRecvlogical() {
  const debian = [19, 18, 17, 16, 15, 14].map((version) => `/usr/lib/postgresql/${version}/bin`)
  const folders = [...debian, ...(process.env.PATH ?? '').split(delimiter)]
  return folders.map((folder) => join(folder, 'pg_recvlogical')).find((path) => existsSync(path))
}

/** Writes the changes after making the slot `written`, and gives a function that has an entrant read them. */
async function write(admin, url, changes, perTransaction) {
  await admin.script(`truncate line; select pg_drop_replication_slot(slot_name) from pg_replication_slots`)
  await admin.query("select pg_create_logical_replication_slot('written', 'pgoutput')")
  await admin.script(`do $$ begin for low in 1..${changes} by ${perTransaction} loop
    insert into line select id, id % 1000, '${MARK} ' || id, id / 100.0, id % 2 = 0, now()
    from generate_series(low, least(low + ${perTransaction} - 1, ${changes})) id;
    commit; end loop; end $$`)
  const { endLsn } = await admin.queryOne('select pg_current_wal_lsn()::text as "endLsn"')
  return async (name, entrant, more) => {
    await admin.query("select pg_copy_logical_replication_slot('written', 'reading')")
    const result = await entrant({ url, slot: 'reading', changes, endLsn, ...more })
    if (result.count !== changes) throw new Error(`${name} read ${result.count} of ${changes} changes`)
    while (await admin.queryMaybeOne('select 1 from pg_replication_slots where active')) await delay(20)
    await admin.query("select pg_drop_replication_slot('reading')")
    return result
  }
}

const whole = (number) => Math.round(number).toLocaleString('en-US')

async function measureSpeed(admin, server, changes, rounds) {
  const entrants = Object.keys(consumers).map((name) => [name, inOwnProcess(name)])
  const program = findRecvlogical()
  if (program) entrants.push(['pg_recvlogical', recvlogical(program, join(server.directory, 'received'))])
  else console.error('pg_recvlogical is not installed, and is left out')

  console.log(`${whole(changes)} inserts of six columns, median of ${rounds} rounds\n`)
  console.log('| rows a transaction | entrant | changes a second | pgloom is | client CPU a change |')
  console.log('| ---: | --- | ---: | ---: | ---: |')
  for (const perTransaction of [1, 1000]) {
    const read = await write(admin, server.url, changes, perTransaction)
    const results = new Map(entrants.map(([name]) => [name, []]))
    for (let round = 0; round < rounds; round++) {
      for (let turn = 0; turn < entrants.length; turn++) {
        const [name, entrant] = entrants[(round + turn) % entrants.length]
        results.get(name).push(await read(name, entrant))
      }
    }
    const middle = (name, figure) => median(results.get(name).map((result) => result[figure]))
    for (const [name] of entrants) {
      const seconds = middle(name, 'seconds')
      const ratio = name === 'pgloom' ? '' : `${(seconds / middle('pgloom', 'seconds')).toFixed(2)}×`
      const cpu = name in consumers ? `${(middle(name, 'cpuMicros') / changes).toFixed(1)} µs` : ''
      console.log(`| ${whole(perTransaction)} | ${name} | ${whole(changes / seconds)} | ${ratio} | ${cpu} |`)
    }
  }
  console.log()
}

async function measureMemory(admin, server, rows) {
  const read = await write(admin, server.url, rows, rows)
  const { megabytes } = await read('pgloom', inOwnProcess('pgloom'), { slow: true })
  console.log('| one transaction of | consumer | peak resident memory |')
  console.log('| ---: | --- | ---: |')
  console.log(
    `| ${whole(rows)} rows | stalls for 5 s, then waits 10 ms every 1,000 rows | ${whole(megabytes)} MB |`,
  )
}

async function main({ only, ...sizes }) {
  const [changes, rounds, rows] = [sizes.changes, sizes.rounds, sizes.rows].map(Number)
  if (![changes, rounds, rows].every((size) => Number.isInteger(size) && size > 0)) {
    throw new Error('--changes, --rounds and --rows take a whole number above 0')
  }
  if (![undefined, 'speed', 'memory'].includes(only)) throw new Error('--only takes speed or memory')
  const { connect } = await import('pgloom')
  const { ScratchServer } = await import('../dist/src/codegen/scratch-server.js')
  const server = await ScratchServer.start({ settings: { wal_level: 'logical', autovacuum: 'off' } })
  try {
    const admin = await connect(server.url)
    await admin.script(`create table line (id int primary key, order_id int, note text, price numeric(12, 2),
      shipped boolean, created_at timestamptz); create publication lines for table line`)
    if (only !== 'memory') await measureSpeed(admin, server, changes, rounds)
    if (only !== 'speed') await measureMemory(admin, server, rows)
    await admin.end()
  } finally {
    await server.remove()
  }
}

const { values } = parseArgs({
  options: {
    changes: { type: 'string', default: '300000' },
    rounds: { type: 'string', default: '5' },
    rows: { type: 'string', default: '1000000' },
    only: { type: 'string' },
    consumer: { type: 'string' },
    job: { type: 'string' },
  },
})
await (values.consumer ? consume(values.consumer, JSON.parse(values.job)) : main(values))
