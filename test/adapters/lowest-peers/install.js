import { execFileSync } from 'node:child_process'
import { symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { libraries } from './versions.js'

const folder = process.argv[2]
const packages = libraries.map(({ name, version, alias }) => `${alias}@npm:${name}@${version}`)
const flags = ['--no-audit', '--no-fund', '--ignore-scripts', '--legacy-peer-deps']
execFileSync('npm', ['install', '--prefix', folder, ...flags, ...packages], { stdio: 'inherit' })

// The tests' own node-postgres, since Drizzle tells a pool by its class.
for (const name of ['pg', 'pg-query-stream']) {
  symlinkSync(
    fileURLToPath(new URL(`../../../node_modules/${name}`, import.meta.url)),
    join(folder, 'node_modules', name),
  )
}
