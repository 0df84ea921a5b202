// Installs the package as a user would, in apps outside the checkout, and runs consumer/ there.
import { ok } from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { ScratchServer } from '../dist/src/codegen/scratch-server.js'
import { root } from './entry-points.js'
import {
  addBooks,
  attempt,
  check,
  gitUrl,
  locked,
  makeApp,
  pack,
  report,
  run,
  runs,
  scratch,
} from './test-apps.js'

function compiles(app, extension) {
  cpSync(join(app, 'typed.ts'), join(app, `typed.${extension}`))
  const options =
    '--strict --noEmit --skipLibCheck false --module nodenext --target es2022 --types node --pretty false'
  const tsc = join(root, 'node_modules/typescript/bin/tsc')
  const { status, stdout, stderr } = attempt(
    app,
    process.execPath,
    tsc,
    ...options.split(' '),
    `typed.${extension}`,
  )
  ok(status === 0 || stdout, stderr)
  // Our declarations are checked too. Drizzle's name drivers that are not installed.
  const faults = stdout.split(/\n(?=\S)/).filter((fault) => !/^node_modules\/(?!pgloom\/)/.test(fault))
  ok(faults.join('') === '', faults.join('\n'))
}

function bundles(app, file) {
  // Apart from any node_modules, so that the bundle has only itself.
  const outfile = join(scratch, `bundle-${file}`)
  buildSync({
    entryPoints: [join(app, file)],
    outfile,
    bundle: true,
    minifySyntax: true,
    platform: 'node',
    format: 'esm',
    logLevel: 'silent',
    banner: { js: "const require = (await import('node:module')).createRequire(import.meta.url)" },
  })
  runs(scratch, outfile)
}

function runsCommand(app) {
  run(app, join(app, 'node_modules/.bin/pgloom'), 'gen', 'books.sql')
  buildSync({ entryPoints: [join(app, 'books.sql.ts')], outfile: join(app, 'books.sql.mjs') })
  runs(app, 'generated.mjs')
}

const server = await ScratchServer.start()
process.env.DATABASE_URL = server.url
await addBooks(server.url)
const tarball = pack()

const alone = makeApp('alone', [tarball])
await check('pgloom runs with no optional peer installed', () => runs(alone, 'alone.mjs'))
await check('the pgloom command generates a function that runs', () => runsCommand(alone))

for (const [kysely, drizzle, adapter] of [
  [locked('kysely'), locked('drizzle-orm'), 'drizzle'],
  [locked('kysely-0.28'), locked('drizzle-orm-v1'), 'drizzle-v1'],
]) {
  const others = ['@opentelemetry/api', '@types/node'].map((name) => `${name}@${locked(name)}`)
  const app = makeApp(adapter, [tarball, `kysely@${kysely}`, `drizzle-orm@${drizzle}`, ...others], adapter)
  const checks = {
    'the three uses run from ESM': () => runs(app, 'app.mjs'),
    'the three uses run from CommonJS': () => runs(app, 'app.cjs'),
    'strict TypeScript infers the rows in ESM': () => compiles(app, 'mts'),
    'strict TypeScript infers the rows in CommonJS': () => compiles(app, 'cts'),
    'a tree-shaken bundle keeps the builder methods': () => bundles(app, 'bundled.mjs'),
    'so does one with bare imports of the adapters': () => bundles(app, 'bundled-bare.mjs'),
  }
  for (const [name, body] of Object.entries(checks))
    await check(`Kysely ${kysely}, Drizzle ${drizzle}: ${name}`, body)
}

await check('pgloom installs from a git URL', () => {
  const app = makeApp('from-git', [gitUrl()])
  runs(app, 'alone.mjs')
  runsCommand(app)
})

await server.remove()
report('package')
