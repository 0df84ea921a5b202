import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, mkdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, expect, test, vi } from 'vitest'
import { freePort } from '../../src/codegen/scratch-server.js'
import { testDatabase } from '../support/database.js'
import { node, project, repository } from './project.js'

const { url: sharedUrl, name, admin } = await testDatabase()
// A role of this file's own tells its scratch databases from those of other files.
await admin(`create role ${name} superuser login password 'pw'`)
const url = sharedUrl.replace(/\/\/.*@/, `//${name}:pw@`)
await admin('create table book (id serial primary key); insert into book default values')
afterEach(() => vi.unstubAllEnvs())

const bin = join(repository, 'dist/src/codegen/bin.js')
const example = join(repository, 'examples/codegen')
const query = '-- name: books :many\nselect * from book'
const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 20 })
const scratchDatabases = () =>
  admin("select datname from pg_database where datname like 'pgloom_gen_%' and datdba = $1::regrole", [name])

test('generating runs nothing', async () => {
  await admin(`create function loud() returns int immutable language plpgsql as $$ begin raise 'ran'; end $$`)
  const app = project({
    'q.sql': `-- name: a :many\ndelete from book returning id;
      -- name: b :one\nselect nextval('book_id_seq'), loud();
      -- name: c :exec\ndrop table book;
      -- name: d :many\nexplain analyze delete from book;
      -- name: e :exec\ncommit`,
  })
  expect(await app.gen('--url', url, '~/q.sql')).toEqual({ code: 0, out: 'wrote ~/q.sql.ts\n', error: '' })
  expect(await admin('select id, last_value::int from book, book_id_seq')).toEqual([{ id: 1, last_value: 1 }])
})

test('--check fails on missing or stale output and writes nothing; a fresh output is not rewritten', async () => {
  const app = project({ 'q.sql': query })
  const check = () => app.gen('--url', url, '--check', '~/*')
  expect(await check()).toMatchObject({ code: 1, error: expect.stringContaining('~/q.sql.ts is stale') })
  expect(app.list()).toEqual(['q.sql'])
  await app.gen('--url', url, '~/q.sql')
  app.write('q.sql.ts', app.read('q.sql.ts').replaceAll('\n', '\r\n'))
  expect(await check()).toMatchObject({ code: 0 })

  const { ino } = statSync(app.path('q.sql.ts'))
  const again = await app.gen('--url', url, '~/q.sql', '~/./q.sql', '~/q.sql.ts')
  expect([again.out, statSync(app.path('q.sql.ts')).ino]).toEqual(['~/q.sql.ts is up to date\n', ino])
  app.write('q.sql', `${query} limit 1`)
  expect(await check()).toMatchObject({ code: 1 })
})

test('an output that cannot be written leaves the others unwritten too', async () => {
  const app = project({ 'a.sql': query, 'b.sql': query })
  mkdirSync(app.path('b.sql.ts'))
  expect(await app.gen('--url', url, '~')).toMatchObject({
    code: 1,
    error: expect.stringContaining('cannot write'),
  })
  expect(app.list()).toEqual(['a.sql', 'b.sql', 'b.sql.ts'])
})

test('the server comes from DATABASE_URL or the PG* variables, and its absence is explained', async () => {
  const app = project({ 'q.sql': query })
  expect(await app.gen('~')).toMatchObject({
    code: 1,
    error: expect.stringContaining('Pass --url or --schema'),
  })
  const { hostname, port, username, password } = new URL(url)
  const variables = {
    PGHOST: hostname,
    PGPORT: port,
    PGUSER: username,
    PGPASSWORD: password,
    PGDATABASE: name,
  }
  for (const [key, value] of Object.entries(variables)) vi.stubEnv(key, value)
  expect(await app.gen('~')).toMatchObject({ code: 0 })
  vi.stubEnv('DATABASE_URL', `postgres://me:hunter2@127.0.0.1:${await freePort()}/x`)
  const { code, error } = await app.gen('~')
  expect([code, /refused/i.test(error), error.includes('hunter2')]).toEqual([1, true, false])
})

test('--schema loads files in order into a database that is dropped afterwards', async () => {
  const app = project({
    'migrations/2_book.sql': `\\restrict abc\nselect pg_catalog.set_config('search_path', '', false);
      create table public.book (title text not null);\n\\unrestrict abc\n`,
    'migrations/9_data.sql': "insert into book values ('a')",
    'migrations/10_more.sql': 'alter table book add pages int; create index concurrently on book (pages)',
    'q.sql': query,
  })
  expect(await app.gen('--url', url, '--schema', '~/migrations', '~')).toMatchObject({ code: 0, error: '' })
  expect(app.read('q.sql.ts')).toContain('BooksRow {\n  title: string\n  pages: number | null\n}')
  const expanded = ['2_book', '9_data', '10_more'].map((file) => `~/migrations/${file}.sql`)
  expect(await app.gen('--url', url, '--check', '--schema', ...expanded, '~/q.sql')).toMatchObject({
    code: 0,
  })
  expect(await scratchDatabases()).toEqual([])
})

test.each([
  ['create table a ();\ncreate table b (id nope);', 's.sql:2:20: error: type "nope" does not exist'],
  ['\\connect other\ncreate table a ();', 's.sql:1:1: error: only psql can run this'],
  ['begin; create table book ();', 's.sql:1:29: error: the file ends inside a transaction'],
])('the schema %j is refused, and its database dropped', async (schema, message) => {
  const { code, error } = await project({ 's.sql': schema, 'q.sql': query }).gen(
    '--url',
    url,
    '--schema',
    '~/s.sql',
    '~/q.sql',
  )
  expect([code, error.match(/error:/g).length]).toEqual([1, 1])
  expect(error).toContain(message)
  expect(await scratchDatabases()).toEqual([])
})

test('an interrupted run drops its database', async () => {
  const app = project({ 's.sql': 'select pg_sleep(60)', 'q.sql': query })
  const args = [bin, 'gen', '--url', url, '--schema', app.path('s.sql'), app.path('q.sql')]
  const child = spawn(process.execPath, args, { stdio: 'ignore' })
  const sleeping =
    "select 1 from pg_stat_activity where datname like 'pgloom_gen_%' and wait_event = 'PgSleep'"
  await until(async () => expect(await admin(sleeping)).toHaveLength(1)).finally(() => child.kill('SIGINT'))
  expect(await once(child, 'exit')).toEqual([130, null])
  expect(await scratchDatabases()).toEqual([])
})

test('--watch follows edits, new files and the schema, and outlives errors', async () => {
  const app = project({ 's.sql': 'create table book (id int)', 'queries/a.sql': query })
  const stop = new AbortController()
  const { output, exited } = app.start(
    ['gen', '--watch', '--url', url, '--schema', '~/s.sql', '~/queries'],
    stop.signal,
  )
  try {
    await until(() => expect(app.read('queries/a.sql.ts')).toContain('id: number | null'))
    app.write('queries/new/b.sql', '-- name: titles :many\nselect title from book')
    await until(() => expect(output.error).toContain('column "title" does not exist'))
    app.write('s.sql', 'create table book (title text not null)')
    await until(() => expect(app.read('queries/new/b.sql.ts')).toContain('title: string\n'))
  } finally {
    stop.abort()
  }
  expect(await exited).toBe(0)
  expect(await scratchDatabases()).toEqual([])
})

test.each([
  [['--nope', '~'], 2, "Unknown option '--nope'"],
  [[], 2, 'no SQL files'],
  [['--check', '--watch', '~'], 2, 'cannot be combined'],
  [['--types', 'int8=huge', '~'], 2, "types.int8 must be one of 'string'"],
  [['--index', 'all.js', '~'], 2, 'the path of a .ts file'],
  [['--types', 'columns=text', '~'], 2, 'leaves nothing to type'],
  [['--types', '{', '~'], 2, 'not valid JSON'],
  [['--override', 'uuid', '~'], 2, 'takes pairs'],
  [['postgres://me:hunter2@127.0.0.1/x'], 2, 'a URL goes after --url'],
  [['--override', 'book.nope=string', '~'], 1, 'book.nope: there is no such type or table.column'],
  [['~/missing.sql'], 1, 'there is no file or folder ~/missing.sql'],
  [['~/x*.sql'], 1, 'no SQL file matches ~/x*.sql'],
])('the arguments %j exit with %i and say %j', async (args, code, message) => {
  const result = await project({ 'q.sql': query }).gen('--url', url, ...args)
  expect(result).toEqual({ code, out: '', error: expect.stringContaining(message) })
})

test('--help and the manual both have every option', async () => {
  const { code, out } = await project({}).gen('--help')
  const manual = readFileSync(join(repository, 'docs/codegen.md'), 'utf8')
  expect(code).toBe(0)
  for (const option of [
    '--url',
    '--schema',
    '--index',
    '--check',
    '--watch',
    '--zod',
    '--types',
    '--override',
  ]) {
    expect([out.includes(`\n  ${option} `), manual.includes(`| \`${option}`)], option).toEqual([true, true])
  }
})

test('the example’s committed output is what the command writes with no server', async () => {
  expect(await node([bin, 'gen', '--check', '--schema', 'schema.sql', 'queries'], { cwd: example })).toEqual({
    code: 0,
    stdout: `${join('queries', 'books.sql.ts')} is up to date\n`,
    stderr: '',
  })
})

const exampleDatabase = await testDatabase()

test('the example compiles and runs', async () => {
  const app = project({})
  for (const part of ['main.ts', 'queries']) cpSync(join(example, part), app.path(part), { recursive: true })
  app.install()
  expect(await app.compile()).toBe('')
  await exampleDatabase.admin(readFileSync(join(example, 'schema.sql'), 'utf8'))
  expect(
    await node([app.path('main.js')], { env: { ...process.env, DATABASE_URL: exampleDatabase.url } }),
  ).toEqual({
    code: 0,
    stdout: 'Emma (novel)\nSanditon (novel)\nJane Austen wrote 2 books\n',
    stderr: '',
  })
})
