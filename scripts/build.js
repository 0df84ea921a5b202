// Compiles src/ and adapters/ into dist/. The Drizzle 1.0 adapter is a project of its own because
// it is checked against another version of the package named `drizzle-orm`.
import { spawnSync } from 'node:child_process'
import { readdirSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'
import { buildCommonJs } from './build-commonjs.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc')

rmSync(join(root, 'dist'), { recursive: true, force: true })
for (const project of ['.', 'adapters/drizzle-v1']) {
  const { status } = spawnSync(process.execPath, [tsc, '--noCheck', '-p', project], {
    cwd: root,
    stdio: ['ignore', 2, 2],
  })
  if (status !== 0) process.exitCode = 1
}

// Node loads each file of a module graph by itself, so src/ ships as a few bundles: a third of the import time.
for (const file of readdirSync(join(root, 'dist/src'), { recursive: true })) {
  if (file.endsWith('.js')) rmSync(join(root, 'dist/src', file))
}
buildSync({
  absWorkingDir: root,
  entryPoints: ['index', 'protocol/index', 'replication/index', 'codegen/bin', 'codegen/scratch-server'].map(
    (entry) => `src/${entry}.ts`,
  ),
  outdir: 'dist/src',
  chunkNames: 'shared/[hash]',
  bundle: true,
  splitting: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  target: 'node20',
})

buildCommonJs(join(root, 'dist'))
