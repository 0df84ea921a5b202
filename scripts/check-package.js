// Installs the package as a user would, in apps outside the checkout, and runs consumer/ there.
import { equal, ok } from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { buildSync } from 'esbuild'
import { connect } from 'pgloom'
import { ScratchServer } from '../dist/src/codegen/scratch-server.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'))
/** The version that the lock file gives to a dev dependency. */
const locked = (name) => readJson(join(root, 'node_modules', name, 'package.json')).version

// The apps must see neither the developer's server nor the settings that `npm run` exports.
for (const name of Object.keys(process.env)) {
  if (/^(PG|npm_(package|lifecycle)_|npm_config_local_prefix)/.test(name)) delete process.env[name]
}

const scratch = mkdtempSync(join(tmpdir(), 'pgloom-package-'))
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }))
process.on('SIGINT', () => process.exit(130))

function attempt(cwd, command, ...args) {
  const { status, signal, stdout, stderr, error } = spawnSync(command, args, {
    cwd,
    encoding: 'utf8',
    timeout: 600_000,
  })
  if (error) throw error
  if (signal === 'SIGINT') process.exit(130)
  return { status, stdout, stderr }
}

function run(cwd, command, ...args) {
  const { status, stdout, stderr } = attempt(cwd, command, ...args)
  if (status !== 0) throw new Error(`${command} ${args.join(' ')} failed:\n${stdout}${stderr}`)
  return stdout
}

const runs = (app, file) => equal(run(app, process.execPath, file), 'ok\n')

const counts = { passed: 0, failed: 0 }
function check(name, body) {
  try {
    body()
    counts.passed++
    console.log(`ok      ${name}`)
  } catch (error) {
    counts.failed++
    console.log(`FAILED  ${name}\n${error.message}\n`)
  }
}

/** An app with `packages` installed and the files of consumer/, which import the Drizzle `adapter`. */
function makeApp(name, packages, adapter = 'drizzle') {
  const app = join(scratch, name)
  mkdirSync(app)
  writeFileSync(join(app, 'package.json'), JSON.stringify({ name, private: true }))
  for (const file of readdirSync(join(root, 'scripts/consumer'))) {
    const text = readFileSync(join(root, 'scripts/consumer', file), 'utf8')
    writeFileSync(join(app, file), text.replaceAll("'pgloom/drizzle'", `'pgloom/${adapter}'`))
  }
  run(app, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages)
  return app
}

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

/** A repository of the work tree as it is now, without what git ignores. */
function gitUrl() {
  const repository = join(scratch, 'repository')
  for (const file of run(root, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard').split(
    '\0',
  )) {
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(repository, file))
  }
  const git = (...args) =>
    run(repository, 'git', '-c', 'user.name=check', '-c', 'user.email=check@example.com', ...args)
  git('init')
  git('add', '.')
  git('commit', '--no-gpg-sign', '-m', 'The work tree')
  return `git+${pathToFileURL(repository)}`
}

const server = await ScratchServer.start()
process.env.DATABASE_URL = server.url
const connection = await connect(server.url)
await connection.script(
  "create table book (id int primary key, full_title text); insert into book values (1, 'Emma')",
)
await connection.end()

run(root, 'npm', 'pack', '--pack-destination', scratch)
const tarball = join(scratch, readdirSync(scratch)[0])

const alone = makeApp('alone', [tarball])
check('pgloom runs with no optional peer installed', () => runs(alone, 'alone.mjs'))
check('the pgloom command generates a function that runs', () => runsCommand(alone))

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
    check(`Kysely ${kysely}, Drizzle ${drizzle}: ${name}`, body)
}

check('pgloom installs from a git URL', () => {
  const app = makeApp('from-git', [gitUrl()])
  runs(app, 'alone.mjs')
  runsCommand(app)
})

await server.remove()
console.log(`package: ${counts.passed} passed, ${counts.failed} failed`)
if (counts.failed > 0) process.exitCode = 1
