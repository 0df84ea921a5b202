// Unchanged `pool.query` code with 64 callers, on pg and on pgloom/pg, by the method of docs/performance.md.
// npm run build && node bench/pg-stand-in.js [--rounds 5] [--seconds 1] [--profile]
import { parseArgs } from 'node:util'
import pg from 'pg'
import { ScratchServer } from '../dist/src/codegen/scratch-server.js'
import { runContest } from './contest.js'
import { POOL_SIZE, SCHEMA } from './dataset.js'
import { figure } from './figures.js'
import { inSurroundings } from './surroundings.js'
import { entrants } from './workloads.js'

const { values: flags } = parseArgs({
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '1' },
    profile: { type: 'boolean' },
  },
})
const [rounds, seconds] = [Number(flags.rounds), Number(flags.seconds)]
if (!Number.isInteger(rounds) || rounds < 1 || !(seconds > 0)) {
  console.error('--rounds takes a whole number from 1, and --seconds a number above 0.')
  process.exit(2)
}

entrants.real = { module: 'unchanged-pg', driver: 'pg' }
entrants['stand-in'] = { module: 'unchanged-pg', driver: 'pgloom/pg' }

const workloads = [
  { name: 'point', title: 'point select', target: 3 },
  { name: 'point-4', title: `point select, \`max: ${POOL_SIZE}\``, poolSize: POOL_SIZE, target: 3 },
  { name: 'far-point', title: 'point select, +1 ms', delayed: true, target: 3 },
  { name: 'named', title: 'point select with a `name`', named: true },
  { name: 'insert', title: 'single-row insert', operation: 'insert' },
].map((workload) => ({ operation: 'point', callers: 64, poolSize: 10, ...workload }))

for (const name of Object.keys(process.env)) if (name.startsWith('PG')) delete process.env[name]
const server = await ScratchServer.start({
  settings: { autovacuum: 'off', checkpoint_timeout: '1h', shared_buffers: '256MB', jit: 'off' },
})
const admin = new pg.Client(server.url)
try {
  await admin.connect()
  await admin.query(SCHEMA)
  await admin.query('vacuum (freeze, analyze) item')
  const settings = { admin, url: server.url, node: process.execPath, rounds, seconds, profile: flags.profile }
  console.log('| workload | `pg`, per second | `pgloom/pg` | ratio | target | CPU µs per query, each |')
  console.log('| --- | --- | --- | --- | --- | --- |')
  for (const workload of workloads) {
    const run = (url) => runContest(workload, ['real', 'stand-in'], { ...settings, url })
    const [real, standIn] = await inSurroundings(workload, settings, run)
    const { title, target } = workload
    const ratio = standIn.rate / real.rate
    const verdict = target ? `${target}×, ${ratio >= target ? 'met' : 'missed'}` : ''
    const cpu = `${figure(real.cpu)}, ${figure(standIn.cpu)}`
    console.log(
      `| ${[title, figure(real.rate), figure(standIn.rate), `${ratio.toFixed(2)}×`, verdict, cpu].join(' | ')} |`,
    )
  }
} finally {
  await admin.end()
  await server.remove()
}
