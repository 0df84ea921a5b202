import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildSync } from 'esbuild'

/**
 * Adds a CommonJS form of `pgloom/drizzle` to what tsc wrote in `dist`.
 *
 * drizzle-orm 0.45 has one set of classes and declarations for `import` and another for `require`.
 * The adapter must extend the set that the app uses, or the app's `instanceof DrizzleQueryError` is
 * false, its `sql` fragments are not queries, and its tables do not type-check.
 */
export function buildCommonJs(dist) {
  buildSync({
    entryPoints: [join(dist, 'adapters/drizzle/index.js')],
    outfile: join(dist, 'adapters/drizzle/index.cjs'),
    bundle: true,
    packages: 'external',
    format: 'cjs',
    platform: 'node',
    target: 'node20',
    // The project's `paths` would pull a second copy of pgloom itself into the bundle.
    tsconfigRaw: {},
  })
  for (const folder of ['adapters/drizzle', 'adapters/drizzle-shared'].map((path) => join(dist, path))) {
    for (const name of readdirSync(folder).filter((name) => name.endsWith('.d.ts'))) {
      const declarations = readFileSync(join(folder, name), 'utf8')
      writeFileSync(
        join(folder, name.replace(/\.ts$/, '.cts')),
        declarations.replace(/(['"]\.\.?\/[^'"]+)\.js(['"])/g, '$1.cjs$2'),
      )
    }
  }
}
