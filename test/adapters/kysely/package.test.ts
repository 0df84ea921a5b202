import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { build } from 'esbuild'
import { afterAll, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { is029, packageName } from './library.js'

const { url } = await testDatabase()
const root = fileURLToPath(new URL('../../..', import.meta.url))

// An app with the built package and this run's version of Kysely.
const app = mkdtempSync(join(tmpdir(), 'pgloom-kysely-'))
afterAll(() => rmSync(app, { recursive: true }))
mkdirSync(join(app, 'node_modules/pgloom'), { recursive: true })
for (const name of ['package.json', 'dist']) {
  cpSync(join(root, name), join(app, 'node_modules/pgloom', name), { recursive: true })
}
for (const name of ['kysely', 'zod', '@types', '@mongodb-js', 'postgres-interval']) {
  const installed = join(root, 'node_modules', name === 'kysely' ? packageName : name)
  symlinkSync(installed, join(app, 'node_modules', name), 'junction')
}

const node = (...args) => promisify(execFile)(process.execPath, args, { cwd: app })

test.concurrent('row types are inferred, from ESM and from CommonJS', async ({ expect }) => {
  const fixture = readFileSync(new URL('fixtures/row-types.ts', import.meta.url), 'utf8')
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    module: 'nodenext',
    types: ['node'],
  }
  const faults = await Promise.all(
    ['mts', 'cts'].map((extension) => {
      writeFileSync(join(app, `rows.${extension}`), is029 ? fixture.replaceAll('// 0.29: ', '') : fixture)
      writeFileSync(
        join(app, `${extension}.json`),
        JSON.stringify({ compilerOptions, files: [`rows.${extension}`] }),
      )
      return node(join(root, 'node_modules/typescript/bin/tsc'), '-p', `${extension}.json`).then(
        ({ stdout }) => stdout,
        (error) => error.stdout || error.message,
      )
    }),
  )
  expect(faults.join('')).toBe('')
})

const PROGRAM = `
  const pool = createPool(process.argv[2])
  const db = new Kysely({ dialect: new PgloomDialect({ pool }), plugins: [new CamelCasePlugin()] })
  async function main() {
    const built = await pool.queryOne(db.selectNoFrom(sql.lit(1).as('someValue')))
    const raw = await pool.queryOne(sql\`select 2 as two\`)
    const { command } = await pool.query(db.schema.dropTable('none').ifExists())
    const error = await db.transaction().execute((trx) => sql\`select 1/0\`.execute(trx).catch(() => {})).catch((e) => e)
    console.log(JSON.stringify([built, raw, command, error instanceof AbortedTransactionError]))
    await db.destroy()
  }
  main()
`
const NAMES = '{ AbortedTransactionError, CamelCasePlugin, Kysely, sql }'
writeFileSync(
  join(app, 'app.cjs'),
  `const { PgloomDialect } = require('pgloom/kysely'), { createPool } = require('pgloom'), ${NAMES} = require('kysely')${PROGRAM}`,
)
writeFileSync(
  join(app, 'app.mjs'),
  `import { PgloomDialect } from 'pgloom/kysely'; import { createPool } from 'pgloom'; import ${NAMES} from 'kysely'${PROGRAM}`,
)

test.concurrent.for([
  ['a CommonJS app', 'app.cjs', false],
  // Only 0.28 has a second copy of itself for `require`.
  is029 ? ['a bundled ESM app', 'app.mjs', true] : ['a bundled CommonJS app', 'app.cjs', true],
])(
  'in %s, builders are queries and errors are of the app’s classes',
  async ([, entry, bundled], { expect }) => {
    const outfile = bundled ? join(app, `bundle-${entry}.cjs`) : entry
    if (bundled) {
      await build({ entryPoints: [join(app, entry)], outfile, bundle: true, minify: true, platform: 'node' })
    }
    const { stdout } = await node(outfile, url)
    expect(JSON.parse(stdout)).toEqual([{ someValue: 1 }, { two: 2 }, 'DROP', true])
  },
)

test.runIf(is029)(
  'an app that both imports and requires the adapter can pass builders of either',
  async ({ expect }) => {
    const script = `
    import { createRequire } from 'node:module'
    import { CamelCasePlugin, Kysely, sql } from 'kysely'
    import { createPool } from 'pgloom'
    import * as imported from 'pgloom/kysely'
    const pool = createPool(process.argv[1])
    for (const { PgloomDialect } of [imported, createRequire(import.meta.url)('pgloom/kysely')]) {
      const db = new Kysely({ dialect: new PgloomDialect({ pool }), plugins: [new CamelCasePlugin()] })
      const refusal = await sql.raw('begin').execute(db).catch((error) => error.code)
      console.log(await pool.queryOne(db.selectNoFrom(sql.lit(1).as('someValue'))), refusal)
    }
    const db = new Kysely({ dialect: new imported.PgloomDialect() })
    console.log(await pool.queryOne(db.selectNoFrom(sql.lit(2).as('n'))))
    await pool.end()`
    const { stdout } = await node('--input-type=module', '-e', script, url)
    expect(stdout).toBe(`${'{ someValue: 1 } TRANSACTION_ON_POOL\n'.repeat(2)}{ n: 2 }\n`)
  },
)
