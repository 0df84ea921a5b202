// For the checks that install the package as a user would, in apps outside the checkout.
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
import { pathToFileURL } from 'node:url'
import { buildSync } from 'esbuild'
import { connect } from 'pgloom'
import { root } from './entry-points.js'

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'))
/** The version that the lock file gives to a dev dependency. */
export const locked = (name) => readJson(join(root, 'node_modules', name, 'package.json')).version

// The apps must see neither the developer's server nor the settings that `npm run` exports.
for (const name of Object.keys(process.env)) {
  if (/^(PG|npm_(package|lifecycle)_|npm_config_local_prefix)/.test(name)) delete process.env[name]
}

export const scratch = mkdtempSync(join(tmpdir(), 'pgloom-package-'))
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }))
process.on('SIGINT', () => process.exit(130))

export function attempt(cwd, command, ...args) {
  const { status, signal, stdout, stderr, error } = spawnSync(command, args, {
    cwd,
    encoding: 'utf8',
    timeout: 240_000,
  })
  if (error) throw error
  if (signal === 'SIGINT') process.exit(130)
  return { status, stdout, stderr }
}

export function run(cwd, command, ...args) {
  const { status, stdout, stderr } = attempt(cwd, command, ...args)
  if (status !== 0) throw new Error(`${command} ${args.join(' ')} failed:\n${stdout}${stderr}`)
  return stdout
}

export const runs = (app, file) => equal(run(app, process.execPath, file), 'ok\n')

const counts = { passed: 0, failed: 0 }
export async function check(name, body) {
  try {
    await body()
    counts.passed++
    console.log(`ok      ${name}`)
  } catch (error) {
    counts.failed++
    console.log(`FAILED  ${name}\n${error.message}\n`)
  }
}

/** An app with `packages` installed and the files of `programs`, which import the Drizzle `adapter`. */
export function makeApp(
  name,
  packages,
  { adapter = 'drizzle', programs = join(root, 'scripts/consumer') } = {},
) {
  const app = join(scratch, name)
  mkdirSync(app)
  writeFileSync(join(app, 'package.json'), JSON.stringify({ name, private: true }))
  for (const file of readdirSync(programs)) {
    const text = readFileSync(join(programs, file), 'utf8')
    writeFileSync(join(app, file), text.replaceAll("'pgloom/drizzle'", `'pgloom/${adapter}'`))
  }
  run(app, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages)
  return app
}

/** Compiles `files` into out/, with the TypeScript that is installed in the folder `from`. */
export function compiles(app, from, resolution, module, files) {
  const options = `--strict --skipLibCheck false --esModuleInterop --target es2022 --types node --pretty false --outDir out --module ${module} --moduleResolution ${resolution}`
  const tsc = join(from, 'node_modules/typescript/bin/tsc')
  const { status, stdout, stderr } = attempt(app, process.execPath, tsc, ...options.split(' '), ...files)
  ok(status === 0 || stdout, stderr)
  // Our declarations are checked too. Drizzle's name drivers that are not installed.
  const faults = stdout.split(/\n(?=\S)/).filter((fault) => !/^node_modules\/(?!pgloom\/)/.test(fault))
  ok(faults.join('') === '', faults.join('\n'))
}

/** Copies a .ts file under the extension that gives it a form. */
export function inForm(app, name, extension) {
  if (extension !== 'ts') cpSync(join(app, `${name}.ts`), join(app, `${name}.${extension}`))
  return `${name}.${extension}`
}

export function bundles(app, file) {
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

export function runsCommand(app) {
  run(app, join(app, 'node_modules/.bin/pgloom'), 'gen', 'books.sql')
  buildSync({ entryPoints: [join(app, 'books.sql.ts')], outfile: join(app, 'books.sql.mjs') })
  runs(app, 'generated.mjs')
}

/** A repository of the work tree as it is now, without what git ignores. */
export function gitUrl() {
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

/** Packs the package as it is built now, and gives the file's path. */
export function pack() {
  run(root, 'npm', 'pack', '--ignore-scripts', '--pack-destination', scratch)
  return join(
    scratch,
    readdirSync(scratch).find((name) => name.endsWith('.tgz')),
  )
}

/** Makes the table that the programs of consumer/ read. */
export async function addBooks(url) {
  const connection = await connect(url)
  await connection.script(
    "create table book (id int primary key, full_title text); insert into book values (1, 'Emma')",
  )
  await connection.end()
}

export function report(subject) {
  console.log(`${subject}: ${counts.passed} passed, ${counts.failed} failed`)
  if (counts.failed > 0) process.exitCode = 1
}
