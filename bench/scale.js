import { execFileSync } from 'node:child_process'
import { figure } from './figures.js'
import { median } from './statistics.js'
import { Worker } from './worker.js'

/** Runs a function of scale-cases.js in a fresh process. */
const inWorker =
  (method) =>
  async (name, { url, admin, node, rounds, profile }) => {
    const worker = await Worker.start('./scale-cases.js', node, ['--expose-gc'])
    try {
      if (profile) await worker.call('startProfile')
      const lines = await worker.call(method, url, rounds)
      if (profile) console.log(await worker.call('stopProfile', `${name}.pgloom.cpuprofile`))
      return lines
    } finally {
      await worker.stop()
      await admin.query('truncate event')
    }
  }

function importTime(_, { node, rounds }) {
  const modules = {
    pg: 'pg',
    'postgres.js': 'postgres',
    "Drizzle's driver": 'drizzle-orm-v1/postgres/client',
    pgloom: 'pgloom',
  }
  const times = Object.entries(modules).map(([label, module]) => {
    const code = `const start = performance.now(); await import('${module}'); console.log(String(performance.now() - start))`
    const time = () =>
      execFileSync(node, ['--input-type=module', '-e', code], { cwd: new URL('.', import.meta.url) })
    time()
    return `${label} ${figure(median(Array.from({ length: rounds }, () => Number(time()))))} ms`
  })
  return [{ title: 'import time', measured: times.join(', ') }]
}

/** Each takes its own name and the run's settings, and gives lines for the report. */
export const scaleCases = {
  texts: inWorker('texts'),
  waiters: inWorker('waiters'),
  'many-rows': inWorker('manyRows'),
  'large-value': inWorker('largeValue'),
  stream: inWorker('stream'),
  'copy-from': inWorker('copyFrom'),
  'copy-out': inWorker('copyOut'),
  import: importTime,
}
