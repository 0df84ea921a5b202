// Runs the exercises on Node, Bun or Deno.
import process from 'node:process'
import { exercises } from './exercises.mjs'

for (const [name, exercise] of Object.entries(exercises(JSON.parse(process.env.SERVERS)))) {
  await exercise().catch((cause) => {
    throw new Error(`${name}: ${cause.stack}`, { cause })
  })
}
console.log('ok')
