// Runs the programs of the released commit, unchanged, against the package as it is now.
import { deepStrictEqual, match, ok } from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from 'pgloom'
import { ScratchServer } from '../dist/src/codegen/scratch-server.js'
import { root } from './entry-points.js'
import {
  addBooks,
  bundles,
  check,
  compiles,
  inForm,
  makeApp,
  pack,
  report,
  run,
  runs,
  runsCommand,
  scratch,
} from './test-apps.js'

const RELEASED = '64ee4a1'

const released = join(scratch, 'released')
const show = (file) => run(root, 'git', 'show', `${RELEASED}:${file}`)
const files = run(root, 'git', 'ls-tree', '-r', '--name-only', RELEASED, 'examples', 'scripts/consumer')
for (const file of files.trim().split('\n')) {
  mkdirSync(dirname(join(released, file)), { recursive: true })
  writeFileSync(join(released, file), show(file))
}
const { packages } = JSON.parse(show('package-lock.json'))
/** The libraries, at the versions that the released programs ran with. */
const asReleased = (...names) => names.map((name) => `${name}@${packages[`node_modules/${name}`].version}`)

const server = await ScratchServer.start({ settings: { wal_level: 'logical' } })
process.env.DATABASE_URL = server.url
await addBooks(server.url)
const admin = await connect(server.url)
const tarball = pack()
const consumer = join(released, 'scripts/consumer')

const alone = makeApp('alone', [tarball], { programs: consumer })
await check('alone.mjs', () => runs(alone, 'alone.mjs'))
await check('generated.mjs', () => runsCommand(alone))

const otel = ['api', 'context-async-hooks', 'sdk-trace-base'].map((name) => `@opentelemetry/${name}`)
const app = makeApp('app', [tarball, ...asReleased('kysely', 'drizzle-orm', '@types/node', ...otel)], {
  programs: consumer,
})
for (const file of ['app.mjs', 'app.cjs']) await check(file, () => runs(app, file))
for (const file of ['bundled.mjs', 'bundled-bare.mjs']) await check(file, () => bundles(app, file))
for (const extension of ['mts', 'cts']) {
  await check(`typed.ts as .${extension}`, () =>
    compiles(app, root, 'nodenext', 'nodenext', [inForm(app, 'typed', extension)]),
  )
}

// The examples ran inside the repository: as ES modules, two folders below dist/.
const examples = join(app, 'examples')
cpSync(join(released, 'examples'), examples, { recursive: true })
writeFileSync(join(examples, 'package.json'), '{ "type": "module" }')
symlinkSync(join(app, 'node_modules/pgloom/dist'), join(app, 'dist'), 'junction')

/** Runs an example that does not end by itself, for as long as `use` runs. `use` can wait for its output. */
async function whileRunning(args, use) {
  const child = spawn(process.execPath, args, { cwd: examples })
  const exited = once(child, 'exit')
  let output = ''
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output += chunk
    })
  }
  const printed = async (pattern) => {
    for (const end = Date.now() + 60_000; !pattern.test(output); await sleep(20)) {
      ok(child.exitCode === null && Date.now() < end, `${pattern} is not in:\n${output}`)
    }
    return pattern.exec(output)
  }
  try {
    await use(printed)
  } finally {
    child.kill()
    await exited
  }
}

async function answersHello(url) {
  const connection = await connect(url)
  const row = await connection.queryOne('select $1', ['hello']).finally(() => connection.end())
  deepStrictEqual(Object.values(row), ['hello'])
}

await check('examples/tour', () => match(run(examples, process.execPath, 'tour/main.js'), /SELECT book/))

await check('examples/codegen, with its stored module and with a new one', async () => {
  const folder = join(examples, 'codegen')
  await admin.query('create database codegen')
  process.env.DATABASE_URL = server.url.replace(/postgres$/, 'codegen')
  try {
    const connection = await connect(process.env.DATABASE_URL)
    await connection.script(readFileSync(join(folder, 'schema.sql'), 'utf8'))
    await connection.end()
    const start = () => {
      run(folder, process.execPath, join(root, 'node_modules/typescript/bin/tsc'))
      match(run(folder, process.execPath, 'dist/main.js'), /Emma \(novel\)[\s\S]*Jane Austen wrote 2 books/)
    }
    start()
    run(folder, join(app, 'node_modules/.bin/pgloom'), 'gen', '--schema', 'schema.sql', 'queries')
    start()
  } finally {
    process.env.DATABASE_URL = server.url
  }
})

await check('examples/protocol/server.js', () =>
  whileRunning(['protocol/server.js', '0', 'secret'], async (printed) => {
    const [, port] = await printed(/listening on port (\d+)/)
    await answersHello(`postgres://ann:secret@127.0.0.1:${port}/any`)
  }),
)

await check('examples/protocol/proxy.js', () =>
  whileRunning(['protocol/proxy.js', '0', '127.0.0.1', `${server.port}`], async (printed) => {
    const [, port] = await printed(/listening on port (\d+)/)
    await answersHello(server.url.replace(`:${server.port}/`, `:${port}/`))
    await printed(/re-encoded to the same bytes/)
  }),
)

await check('examples/replication', () =>
  whileRunning(['replication/print-changes.js', 'book'], async (printed) => {
    await printed(/"Emma"/)
    await admin.query("insert into book values (2, 'Persuasion')")
    await printed(/insert book .*"Persuasion"/)
  }),
)

await admin.end()
await server.remove()
report('released programs')
