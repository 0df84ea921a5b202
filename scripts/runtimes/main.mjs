// Runs the exercises on Node, Bun or Deno.
import { equal } from 'node:assert'
import { createRequire } from 'node:module'
import process from 'node:process'
import { connect } from 'pgloom'
import { exercises } from './exercises.mjs'

equal(createRequire(import.meta.url)('pgloom').connect, connect, '`require` gave a second copy')

for (const [name, exercise] of Object.entries(exercises(JSON.parse(process.env.SERVERS)))) {
  await exercise().catch((cause) => {
    throw new Error(`${name}: ${cause.stack}`, { cause })
  })
}
console.log('ok')
