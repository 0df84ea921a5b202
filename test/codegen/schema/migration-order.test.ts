import { expect, test } from 'vitest'
import { parseCommandLine } from '../../../src/codegen/gen-options.js'
import { readProject } from '../../../src/codegen/read-project.js'
import { schemaStatements } from '../../../src/codegen/schema/schema-files.js'
import { project } from '../project.js'

/** The numbers of the `select n` statements that would run. `select 0` is one that must not. */
async function run(files, schema = ['db']) {
  const app = project({ ...files, 'q.sql': '-- name: q :one\nselect 1' })
  const diagnostics = []
  const options = parseCommandLine(['gen', '--schema', ...schema.map(app.path), app.path('q.sql')])
  const loaded = await readProject(options, diagnostics)
  if (diagnostics.length > 0) return diagnostics.map(({ message }) => message)
  const statements = loaded.schema.flatMap(schemaStatements).filter(([first]) => first.text === 'select')
  return statements.map((statement) =>
    Number(
      statement
        .slice(1)
        .map(({ text }) => text)
        .join(' '),
    ),
  )
}

const selects = (numbers) =>
  Object.fromEntries(Object.entries(numbers).map(([name, number]) => [`db/${name}`, `select ${number}`]))
const marked = (up, down, numbers) =>
  Object.fromEntries(
    Object.entries(selects(numbers)).map(([name, sql]) => [name, `${up}\n${sql}\n${down}\nselect 0;`]),
  )

const tools = {
  goose: marked('-- +goose Up', '-- +goose Down', { '10_c.sql': 3, '1_a.sql': 1, '2_b.sql': 2 }),
  'sql-migrate': marked('-- +migrate Up notransaction', '-- +migrate Down', {
    '10-c.sql': 3,
    '1-a.sql': 1,
    '2-b.sql': 2,
  }),
  tern: marked('', '---- create above / drop below ----', { '10_c.sql': 3, '1_a.sql': 1, '2_b.sql': 2 }),
  dbmate: marked('-- migrate:up transaction:false', '-- migrate:down', {
    '20231201000000_a.sql': 1,
    '20240101_b.sql': 2,
    '20240201000000_c.sql': 3,
  }),
  'node-pg-migrate': marked('-- Up Migration', '-- Down Migration', {
    '1600000000000_a.sql': 1,
    '20210101000000000_b.sql': 2,
    '1700000000000_c.sql': 3,
  }),
  'golang-migrate': selects({
    '10_c.up.sql': 3,
    '1_a.down.sql': 0,
    '1_a.up.sql': 1,
    '9_b.down.sql': 0,
    '9_b.up.sql': 2,
  }),
  'db-migrate': selects({ '1-a-down.sql': 0, '1-a-up.sql': 1, '2-scale-down.sql': 2, '3-scale-up.sql': 3 }),
  Postgrator: selects({
    '1.do.sql': 1,
    '1.undo.sql': 0,
    '10.do.c.sql': 3,
    '2.do.b.sql': 2,
    '2.undo.b.sql': 0,
  }),
  Diesel: selects({
    '00000000000000_diesel_initial_setup/up.sql': 1,
    '2020-01-02-030405_c/down.sql': 0,
    '2020-01-02-030405_c/up.sql': 3,
    '20170101000000_b/up.sql': 2,
  }),
  Prisma: selects({
    '0_init/migration.sql': 1,
    '20231201000000_b/migration.sql': 2,
    '20240101_c/down.sql': 0,
    '20240101_c/migration.sql': 3,
  }),
  'drizzle-kit': {
    ...selects({ '0000_a.sql': 1, '0001_abandoned.sql': 0, '0001_x.sql': 3, '0001_y.sql': 2 }),
    'db/meta/_journal.json': JSON.stringify({
      entries: ['0000_a', '0001_y', '0001_x'].map((tag) => ({ tag })),
    }),
  },
  Supabase: selects({
    'supabase/migrations/20231201000000_a.sql': 1,
    'supabase/migrations/20240101_b.sql': 2,
    'supabase/migrations/20240201000000_c.sql': 3,
    'supabase/migrations/rollback_c.sql': 0,
  }),
  Flyway: selects({
    'R__a_view.sql': 7,
    'R__aa.sql': 8,
    'U2__x.sql': 0,
    'V1.10__x.sql': 4,
    'V10__x.sql': 6,
    'V1_2__x.sql': 3,
    'V1__x.sql': 2,
    'a/V2__x.sql': 5,
    'afterMigrate.sql': 9,
    'afterMigrateError.sql': 0,
    'beforeMigrate__x.sql': 1,
  }),
  'Flyway with baselines': selects({
    'B1__x.sql': 0,
    'B2__x.sql': 1,
    'V1__x.sql': 0,
    'V2.0__x.sql': 0,
    'V2.1__x.sql': 2,
  }),
}

test.each(Object.entries(tools))(
  '%s’s files run as it runs them, from a folder or a shell’s list',
  async (_, files) => {
    const count = Object.values(files).filter((text) => /select [1-9]/.test(text)).length
    const expected = Array.from({ length: count }, (_, index) => index + 1)
    expect(await run(files)).toEqual(expected)
    // The command line tells a list of schema files from the queries by their DDL.
    const defining = Object.entries(files).map(([name, text]) => [
      name,
      text.replace(/select \d/, 'do x; $&'),
    ])
    const listed = Object.keys(files).filter((name) => name.endsWith('.sql'))
    expect(await run(Object.fromEntries(defining), listed.sort())).toEqual(expected)
  },
)

test('files that no tool claims keep the order in which they were named', async () => {
  const files = { 'B2.sql': 'select 1', 'U1.sql': 'do x; select 2', '1_a.sql': 'do x; select 3' }
  expect(await run(files, Object.keys(files))).toEqual([1, 2, 3])
})

test.each([
  ['-- Down Migration\nselect 0;\n-- Up Migration\nselect 1;', [1]],
  ['select 1;\n-- Down Migration\nselect 0;', [1]],
  ['-- Down migration is not needed here.\nselect 1;', [1]],
  ['select 1; -- +goose Down\nselect 2;', [1, 2]],
  ["do '\n-- +goose Down\n'; /*\n-- migrate:down\n*/ select 1;", [1]],
  ['--migrate:up\nselect 1\n--migrate:down\nselect 0\n--migrate:up\nselect 2', [1, 2]],
  ["-- +GOOSE UP\r\nselect 1;\r\n  -- +goose down\r\nselect 0; 'never closed", [1]],
  [
    '-- +goose StatementBegin\nselect 1\n-- +goose StatementEnd\nselect 2--> statement-breakpoint\nselect 3',
    [1, 2, 3],
  ],
  [' \\restrict  abc1 \nselect 1;\n\\unrestrict abc1\t\n', [1]],
  [
    'select 1;\n-- name: a :one\nselect 0\n-- name: b :one\nselect 0;\n-- Name: t; Type: TABLE\nselect 2',
    [1, 2],
  ],
])('of %j, the statements %j run', async (text, expected) => {
  expect(await run({ 'db/1.sql': text })).toEqual(expected)
})

test.each([
  [{ 'db/1_a.down.sql': '' }, '--schema names only files that migrating up does not run'],
  [{ 'db/0000_a.sql': '', 'db/meta/_journal.json': '<<<<<<<' }, "cannot read drizzle-kit's journal"],
])('the folder %j is refused', async (files, message) => {
  expect(await run(files)).toEqual([expect.stringContaining(message)])
})
