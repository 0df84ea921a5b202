import { relative } from 'node:path'
import { connect, createPool, json } from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { project } from '../project.js'

const { url, admin, majorVersion } = await testDatabase()
const oddLabel = `\`\${process.exit(1)}\` */ ' \\ \n \u2028`

const samples = {
  bool: 'true',
  int2: '1',
  int4: '2',
  oid: '3',
  int8: '9007199254740993',
  float4: "'NaN'",
  float8: "'-Infinity'",
  numeric: '0.10',
  money: "'1.50'",
  text: "'a'",
  uuid: "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'",
  bytea: "'\\x00ff'",
  timestamptz: "'infinity'",
  timestamp: "'2020-01-02 03:04'",
  date: "'2020-01-02'",
  time: "'03:04'",
  interval: majorVersion >= 17 ? "'infinity'" : "'1 day'",
  'interval[]': `'{"1 day",NULL}'`,
  json: `'{"a": [1, null]}'`,
  jsonb: "'[true]'",
  point: "'(1,2)'",
  circle: "'<(1,2),3>'",
  inet: "'10.0.0.1'",
  'text[]': "'{a,NULL}'",
  'int8[][]': "'{{1,2},{3,NULL}}'",
  mood: "'ok'",
  'mood[]': "'{ok}'",
  email: "'a@b'",
  'email[]': "'{a@b}'",
  pair: "'(ok,,{1})'",
  'pair[]': `'{"(ok,2020-01-02,)"}'`,
  int4range: "'[1,)'",
  tstzrange: "'empty'",
  int8multirange: "'{[1,3),[5,7)}'",
}
const columns = Object.keys(samples).map((type) => type.replaceAll('[]', '_list'))
await admin(`
  create type mood as enum ('ok', $$${oddLabel}$$);
  create domain email as text;
  create type pair as (mood mood, "a day" date, counts int8[]);
  create table sample (${Object.keys(samples).map((type, index) => `"${columns[index]}" ${type}`)});
  insert into sample values (${Object.values(samples)}), (${columns.map(() => 'null')});
  create table book (id int primary key, title text not null, meta jsonb not null default '{}', owner email);
  insert into book values (1, 'Emma'), (2, 'Persuasion');
`)

const values = `
-- name: allSamples :many
select * from sample;
-- name: echo :one
select ${Object.keys(samples)
  .map((type, index) => `@${columns[index]}::${type} as "${columns[index]}"`)
  .filter((text) => !text.includes('[][]'))};
-- name: grid :one
select array[[1, 2], [3, 4]] as cells;`

const app = project({
  'values.sql': values,
  'objects.sql': values,
  'strings.sql': values,
  'empty.sql': '-- Nothing yet.',
  'books.sql': `
-- One book.
-- name: bookById :one
select id, title from book where id = @id;
-- name: findBook :maybeOne
-- nullable: title
select id from book where title = @title;
-- name: titles :many
select title from book order by id limit @count;
-- name: rename_book :exec
update book set title = $2 where id = $1;
-- name: marked :one
select nullif(id, 0) as "id!", title as "title?", 1 + 1 from book order by "id!" limit 1;
-- name: setMeta :one
update book set meta = @meta where id = 2 returning meta;

-- Ends */ early, with \`ticks\` and \${process.exit(1)}
-- and \u2028 more.
-- name: größe :one
select '\`\${process.exit(1)}\\n*/\\' as "\`\${a}\` */ '\\", -- \`\${b}
  @__proto__::int as "__proto__!", @名前::mood as constructor;`,
  'queries/overridden.sql': `
-- name: owned :many
select meta, owner, array[1.5] as prices, now() as at, 1::int8 as big from book where id = 1 and @least < 2.5;`,
  'types.ts': 'export interface Meta { pages?: number }',
  'usage.ts': `
import type { Interval, Pool, Range } from 'pgloom'
import type { z } from 'zod'
import * as books from './books.sql.js'
import type * as objects from './objects.sql.js'
import type { OwnedRow } from './queries/overridden.sql.js'
import type * as strings from './strings.sql.js'
import type { Meta } from './types.js'
import type * as values from './values.sql.js'

type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false
const same = <A, B>(_: Same<A, B>) => {}

export async function use(pool: Pool) {
  const one = await books.bookById(pool, { id: 1 })
  same<typeof one, { id: number; title: string }>(true)
  const maybe = await books.findBook(pool, { title: null }, { timeoutMs: 5 })
  same<typeof maybe, { id: number } | undefined>(true)
  const [first] = await pool.batch([books.titles.query({ count: 1 })])
  same<typeof first.rows, { title: string }[]>(true)
  // @ts-expect-error
  await books.bookById(pool, { id: null })
  // @ts-expect-error
  await books.rename_book(pool, ['a', 1])
  // @ts-expect-error
  await books.setMeta(pool, { meta: 'not JSON text' })
}
same<books.MarkedRow, { id: number; title: string | null; '?column?': number }>(true)
same<values.EchoRow['mood'], 'ok' | ${JSON.stringify(oddLabel)}>(true)
same<values.EchoRow['email_list'], (string | null)[]>(true)
export const nested: values.EchoArgs['text_list'] = [['a'], [null]]
same<values.EchoRow['interval'], Interval | number>(true)
same<values.EchoRow['pair' | 'int8' | 'int4range'], string>(true)
same<objects.EchoRow['int8multirange'], (Range<bigint>)[]>(true)
same<objects.EchoRow['pair']['counts'], (bigint | null)[] | null>(true)
same<strings.EchoRow['date' | 'jsonb' | 'interval' | 'bytea'], string>(true)
same<z.infer<typeof values.allSamplesRowSchema>, values.AllSamplesRow>(true)
same<z.infer<typeof objects.allSamplesRowSchema>, objects.AllSamplesRow>(true)
same<OwnedRow, { meta: Meta; owner: \`\${string}@\${string}\` | null; prices: (number | null)[]; at: Date; big: string }>(true)
`,
})
const stringModes =
  '{"timestamptz":"string","date":"string","interval":"string","json":"string","codecs":{"bytea":"text"}}'
const overrides = [
  `book.meta=./${relative('.', app.path('types.js'))}#Meta`,
  `public.email=\`\${string}@\${string}\``,
  'decimal=number',
  'timestamp with time zone=Date',
]
for (const args of [
  ['~/values.sql', '~/books.sql', '~/empty.sql'],
  ['~/objects.sql', '--types', 'int8=bigint,range=object', '--types', 'composite=object'],
  ['~/strings.sql', '--types', stringModes],
  ['~/queries', ...overrides.flatMap((override) => ['--override', override])],
]) {
  expect(await app.gen('--url', url, '--zod', ...args)).toMatchObject({ code: 0, error: '' })
}
app.install()
const load = (name) => import(app.path(`${name}.sql.ts`))
const books = await load('books')

// Options that the generated types know nothing of.
const pool = createPool(url, {
  types: {
    int8: 'number',
    date: 'string',
    codecs: { numeric: { decode: Number }, mood: { decode: () => 0 } },
  },
})
afterAll(() => pool.end())

test('the output, and code that relies on its types, passes strict tsc', async () => {
  expect(await app.compile()).toBe('')
})

test.each(['values', 'objects', 'strings'])(
  'real rows fit the schemas of %s.sql, and go back as arguments',
  async (name) => {
    const { allSamples, allSamplesRowSchema, echo, echoRowSchema, grid, gridRowSchema } = await load(name)
    const rows = await allSamples(pool)
    expect(rows.map((row) => allSamplesRowSchema.parse(row))).toEqual(rows)
    const { int8_list_list: _, ...sent } = rows[0]
    expect(echoRowSchema.parse(await echo(pool, sent))).toEqual(sent)
    expect(gridRowSchema.parse(await grid(pool)).cells.flat()).toEqual([1, 2, 3, 4])

    const accepting = columns.filter(
      (column) => allSamplesRowSchema.safeParse({ ...rows[0], [column]: Symbol() }).success,
    )
    expect(accepting).toEqual([])
    expect(echoRowSchema.safeParse({ ...sent, text: null }).success).toBe(false)
    expect(echoRowSchema.safeParse({ ...sent, mood: 'other' }).success).toBe(false)
  },
)

test('a pool’s codec applies only to a type that has an override', async () => {
  const { owned } = await load('queries/overridden')
  expect(await owned(pool, { least: 1 })).toEqual([
    { meta: {}, owner: null, prices: [1.5], at: expect.any(Date), big: '1' },
  ])
})

test('each kind gives its own result, on any Queryable', async () => {
  expect(await books.bookById(pool, { id: 1 })).toEqual({ id: 1, title: 'Emma' })
  await expect(books.bookById(pool, { id: 9 })).rejects.toThrow(/got none/)
  expect(await books.findBook(pool, { title: null })).toBeUndefined()
  const tx = await pool.begin()
  expect(await books.rename_book(tx, [1, 'Sanditon'])).toMatchObject({ rowCount: 1 })
  expect(await books.titles(tx, { count: 5 })).toEqual([{ title: 'Sanditon' }, { title: 'Persuasion' }])
  await tx.rollback()
  expect(await books.setMeta(pool, { meta: json('text') })).toEqual({ meta: 'text' })
  await expect(books.titles(pool, { count: 1 }, { signal: AbortSignal.abort() })).rejects.toThrow(/abort/i)
})

test('query() works in a batch and a stream, and the marks come off column names', async () => {
  const marked = { id: 1, title: 'Emma', '?column?': 2 }
  const results = await pool.batch([books.marked.query(), books.findBook.query({ title: 'Emma' })])
  expect(results.map(({ rows }) => rows)).toEqual([[marked], [{ id: 1 }]])
  const streamed = []
  for await (const row of pool.stream(books.marked.query())) streamed.push(row)
  expect(streamed).toEqual([marked])
})

test('backticks, ${ and */ stay text in SQL, comments and names', async () => {
  const row = await books.größe(pool, { ['__proto__']: 7, 名前: oddLabel })
  expect(Object.entries(row)).toEqual([
    [`\`\${a}\` */ '\\`, `\`\${process.exit(1)}\\n*/\\`],
    ['__proto__', 7],
    ['constructor', oddLabel],
  ])
  expect(app.read('books.sql.ts')).toContain('/**\n * Ends *\\/ early, with `ticks`')
  expect(app.read('books.sql.ts')).toContain('/** One book. */\nexport async function bookById(')
})

test('after prepareAllQueries the first real query sends no Parse', async () => {
  const lines = []
  const connection = await connect(url, { wireTrace: { write: (line) => lines.push(line) } })
  await books.prepareAllQueries(connection)
  expect(lines.splice(0).join()).toContain('\tParse\t')
  await books.bookById(connection, { id: 1 })
  await books.größe(connection, { ['__proto__']: 7, 名前: 'ok' })
  await connection.end()
  expect(lines.join()).toContain('\tBind\t')
  expect(lines.join()).not.toContain('\tParse\t')
})
