// Compiles src/ and adapters/ into dist/. The Drizzle 1.0 adapter is a project of its own because
// it is checked against another version of the package named `drizzle-orm`.
import { spawnSync } from 'node:child_process'
import { existsSync, readdirSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { buildCommonJs } from './build-commonjs.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc')

for (const project of ['.', 'adapters/drizzle-v1']) {
  const { status } = spawnSync(process.execPath, [tsc, '--noCheck', '-p', project], {
    cwd: root,
    stdio: ['ignore', 2, 2],
  })
  if (status !== 0) process.exitCode = 1
}

// tsc leaves behind the output of a source file that is gone, and it would be published.
for (const file of readdirSync(join(root, 'dist'), { recursive: true })) {
  const stem = /^(.*)\.(?:c?js|d\.c?ts)$/.exec(file)?.[1]
  if (stem && !['ts', 'cts'].some((extension) => existsSync(join(root, `${stem}.${extension}`)))) {
    rmSync(join(root, 'dist', file), { force: true })
  }
}

buildCommonJs(join(root, 'dist'))
