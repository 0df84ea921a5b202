// `npm start`: runs tour.js on a throwaway PostgreSQL, or in a schema of its own on DATABASE_URL.
import { randomBytes } from 'node:crypto'
import { connect, createPool } from 'pgloom'
import { otelTracer } from 'pgloom/otel'
import { ScratchServer } from '../../dist/src/codegen/scratch-server.js'
import { printSpans } from './spans.js'
import { tour } from './tour.js'

/** What Ctrl-C does. A throwaway server removes itself when this process exits. */
let interrupt = () => process.exit()
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, () => {
    process.exitCode = 130
    interrupt()
  })
}

async function runIn(url) {
  const schema = `pgloom_tour_${randomBytes(4).toString('hex')}`
  const owner = await connect(url)
  const pool = createPool(url, { tracer: otelTracer() })
  // Closing the pool ends the tour, so that the schema is still dropped.
  interrupt = () => pool.end({ timeoutMs: 1000 })
  try {
    await owner.query(`create schema ${schema}`)
    await tour(pool.withSettings({ search_path: schema }))
    printSpans()
  } finally {
    await pool.end()
    await owner.query(`drop schema if exists ${schema} cascade`).finally(() => owner.end())
  }
}

const { DATABASE_URL } = process.env
// The PG* variables describe some other server than the throwaway one.
for (const name of Object.keys(process.env))
  if (!DATABASE_URL && name.startsWith('PG')) delete process.env[name]

let server
try {
  console.log(DATABASE_URL ? 'Using the server at DATABASE_URL.' : 'Starting a throwaway PostgreSQL…')
  if (!DATABASE_URL) server = await ScratchServer.start()
  await runIn(DATABASE_URL || server.url)
} catch (error) {
  if (!process.exitCode) console.error(error.code ? `${error.message} (${error.code})` : error)
  process.exitCode ||= 1
} finally {
  await server?.remove()
}
