// For the checks that install the package as a user would, in apps outside the checkout.
import { equal } from 'node:assert/strict'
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

/** An app with `packages` installed and the files of consumer/, which import the Drizzle `adapter`. */
export function makeApp(name, packages, adapter = 'drizzle') {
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
