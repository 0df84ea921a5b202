// Compiles src/ and adapters/ into dist/ as ES modules, and into dist/cjs/ as CommonJS.
import { spawnSync } from 'node:child_process'
import { readdirSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { build } from 'esbuild'
import { buildCommonJs } from './build-commonjs.js'
import { entryFolders, root } from './entry-points.js'

const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc')

rmSync(join(root, 'dist'), { recursive: true, force: true })
// The Drizzle 1.0 adapter is a project of its own because it is checked against another version of `drizzle-orm`.
for (const project of ['.', 'adapters/drizzle-v1']) {
  const { status } = spawnSync(process.execPath, [tsc, '--noCheck', '-p', project], {
    cwd: root,
    stdio: ['ignore', 2, 2],
  })
  if (status !== 0) process.exitCode = 1
}

// Node loads each file of a module graph by itself, so src/ ships as a few bundles: a third of the import time.
for (const file of readdirSync(join(root, 'dist/src'), { recursive: true })) {
  if (/\.js(\.map)?$/.test(file)) rmSync(join(root, 'dist/src', file))
}
await build({
  absWorkingDir: root,
  entryPoints: [
    ...entryFolders.filter((folder) => folder.startsWith('src')).map((folder) => `${folder}/index.ts`),
    'src/codegen/bin.ts',
    'src/codegen/scratch-server.ts',
  ],
  outdir: 'dist/src',
  chunkNames: 'shared/[hash]',
  bundle: true,
  splitting: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  target: 'node20',
  sourcemap: true,
  sourcesContent: false,
})

await buildCommonJs()
