// Writes dist/cjs/, for loaders that cannot `require` an ES module, such as Jest's. The others get the ES modules
// by either route (the `module-sync`, `module` and `bun` conditions in package.json), and so hold one copy.
//
// The adapters for Kysely and Drizzle 0.45 are the exception. Those libraries can have one set of classes for
// `import` and another for `require`, and an adapter must extend the app's set, so `require` always gets it from here.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join, posix, sep } from 'node:path'
import { build } from 'esbuild'
import { entryFolders, root } from './entry-points.js'

const dist = join(root, 'dist')
const coreFolders = entryFolders.filter((folder) => folder.startsWith('src'))
const adapterFolders = entryFolders.filter((folder) => folder.startsWith('adapters'))

const commonJs = {
  absWorkingDir: root,
  outExtension: { '.js': '.cjs' },
  outdir: 'dist/cjs',
  bundle: true,
  packages: 'external',
  format: 'cjs',
  platform: 'node',
  target: 'node20',
  // Jest refuses `import()` in CommonJS.
  supported: { 'dynamic-import': false },
  banner: { js: "'use strict';" },
  sourcemap: true,
  sourcesContent: false,
  // The project's `paths` would pull pgloom itself into each adapter.
  tsconfigRaw: {},
}

export async function buildCommonJs() {
  await Promise.all([convertCore(), bundleAdapters()])
  writeDeclarations()
}

/** esbuild cannot split CommonJS, so each ES bundle is converted by itself, and the entry points still share chunks. */
async function convertCore() {
  const files = new Set(coreFolders.map((folder) => join(dist, folder, 'index.js')))
  for (const file of files) {
    const imports = readFileSync(file, 'utf8').matchAll(/(?:from |import[ (])"(\.\.?\/[^"]+\.js)"/g)
    for (const [, path] of imports) files.add(join(dirname(file), path))
  }
  const keepApart = ({ kind, path }) =>
    kind === 'entry-point' ? undefined : { path: path.replace(/\.js$/, '.cjs'), external: true }
  await build({
    ...commonJs,
    entryPoints: [...files],
    outbase: 'dist',
    plugins: [{ name: 'keep-apart', setup: (bundler) => bundler.onResolve({ filter: /^\./ }, keepApart) }],
  })
}

/** An adapter that must do more for `require` than for `import` has an index.cts. */
async function bundleAdapters() {
  const entryOf = (folder) =>
    join(dist, folder, existsSync(join(root, folder, 'index.cts')) ? 'index.cjs' : 'index.js')
  await build({ ...commonJs, entryPoints: adapterFolders.map(entryOf), outbase: 'dist' })
}

/**
 * An adapter is declared in both forms, each against that form of its library. The core is declared once, as
 * CommonJS, which both forms can import: its classes and unique symbols are then the same types in both.
 */
function writeDeclarations() {
  for (const file of readdirSync(dist, { recursive: true })) {
    if (file.endsWith('.d.cts')) rmSync(join(dist, file))
    if (!file.endsWith('.d.ts')) continue
    const declarations = readFileSync(join(dist, file), 'utf8')
    const target = join(dist, 'cjs', file.replace(/\.ts$/, '.cts'))
    mkdirSync(dirname(target), { recursive: true })
    writeFileSync(target, declarations.replace(/(['"]\.\.?\/[^'"]+)\.js(['"])/g, '$1.cjs$2'))
    if (file.startsWith(`src${sep}`)) rmSync(join(dist, file))
  }
  for (const folder of coreFolders) {
    const declared = posix.relative(folder, `cjs/${folder}/index.cjs`)
    writeFileSync(join(dist, folder, 'index.d.ts'), `export * from '${declared}'\n`)
  }
}
