import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { project } from '../project.js'

const { url, admin } = await testDatabase()
await admin('create table book (id int primary key, title text not null, tags text[])')

test('all of a run’s errors are shown together, with a caret, and nothing is written', async () => {
  const app = project({
    'a.sql':
      "-- name: first :one\nselect @long_name::int, '😀',\n\t@n::int, '名', titel from book;\n-- name: second :all\nselect 1",
    'b.sql': "-- name: third :one\nselect '{'::json",
    'good.sql': '-- name: good :one\nselect 1',
  })
  expect(await app.gen('--url', url, '~')).toEqual({
    code: 1,
    out: '',
    error: `~/a.sql:3:16: error: column "titel" does not exist
  3 | \t@n::int, '名', titel from book;
    | \t               ^
  hint: Perhaps you meant to reference the column "book.title".

~/a.sql:4:17: error: :all is not a kind
  4 | -- name: second :all
    |                 ^
  hint: There are :one, :maybeOne, :many, :value, :maybeValue, :values, :exec, :execResult, :execRows, :batchOne, :batchMany, :batchExec, :copyFrom.

~/b.sql:2:8: error: invalid input syntax for type json
  2 | select '{'::json
    |        ^
  detail: The input string ended unexpectedly.

3 errors; nothing was written
`,
  })
  expect(app.list()).toEqual(['a.sql', 'b.sql', 'good.sql'])
})

const faults = [
  ['-- name: a :one\ndelete from book', '1:12', /returns no columns.*RETURNING.*:exec/s],
  ['-- name: a :many\nselect', '1:12', /returns no columns/],
  ['-- name: a :one\nselect 1;\n-- name: a :one\nselect 2', '3:1', /duplicate query name.*line 1/],
  ['-- name: a_b :one\nselect 1;\n-- name: aB :one\nselect 2', '3:1', /duplicate query name.*AB/],
  ['-- name: a :values\nselect 1, 2', '1:12', /returns 2 columns.*make it :many/s],
  ['-- name: a :batchexec\ndelete from book', '1:12', /has no arguments.*Make it :exec/s],
  ['-- name: a :execlastid\nselect 1', '1:12', /RETURNING id.*:value/s],
  [
    '-- name: a :copyfrom\ninsert into book (id) values ($1) returning id',
    '2:1',
    /COPY can only.*:batchExec/s,
  ],
  ['-- name: a :copyfrom\ninsert into book (id, title) values ($1, now())', '2:1', /COPY can only/],
  ['-- name: a :copyfrom\ninsert into book (nope) values ($1)', '2:19', /column "nope"/],
  ['-- name: a :one\nselect sqlc.arg(a, b)', '2:8', /sqlc.arg takes one name.*sqlc.arg\('name'\)/s],
  ['-- name: a :one\nselect sqlc.argh(1)', '2:8', /The macros are sqlc.arg/],
  ['-- name: a :one\nselect sqlc.arg(a)::int, titel from book', '2:26', /column "titel"/],
  ['-- name: a :one\nselect sqlc.narg(a) is null', '2:8', /as in sqlc.narg\(a\)::text/],
  ['-- name: a :one\nselect sqlc.embed(nope) from book', '2:8', /FROM-clause entry for table "nope"/],
  ['-- name: a :many\nselect sqlc.embed(book) from book group by 1', '2:8', /by position.*Write names/s],
  ['-- name: a :many\nselect sqlc.embed(book) from book union table book', '2:8', /every branch of a UNION/],
  ['-- name: a :one\nselect 1 in (2, sqlc.slice(a))', '2:17', /where one value goes.*any\(@a\)/s],
  ['-- name: a :one\nselect id from book where id = :id', '2:32', /Write @id/],
  ['-- name: a :one\nselect id from book where id = ?', '2:33', /no \? arguments/],
  ['/* @name a */\nselect id from book where id = @wanted', '2:33', /is written :name/],
  ['/* @name a\n@param b -> [...] */\nselect :b', '2:1', /expansion of b is not valid.*\(\.\.\.\)/s],
  ['/* @name a @param b -> (...) */\nselect greatest:b', '2:16', /only after IN.*any\(:b\)/s],
  ['/* @name a @param b -> ((c)...) */\nvalues :b, (1)', '2:8', /end of a VALUES list.*UNION ALL/s],
  ['/* @name a @param b -> ((c)...) */\nselect (1), :b', '2:13', /end of a VALUES list/],
  ['-- name: a :iter\nselect 1', '1:12', /:many.*stream/s],
  ['-- name: a :one -- the first\nselect 1', '1:17', /ends with its kind.*line of its own/s],
  [
    '-- name: a :one\nselect id from book where id = @ wanted',
    '2:34',
    /@wanted is an argument, remove the space/,
  ],
  [
    '-- name: a :one\nselect id from book\n-- nullable: titel\nwhere title = @title',
    '3:14',
    /no argument titel/,
  ],
  ['-- nullable: y\n\n-- name: a :one\nselect @x::int', '1:14', /no argument y/],
  ['create table t ();\n-- name: a :one\nselect 1', '1:1', /also pass it to --schema/],
  [
    '-- name: a :one\nselect @first::int where @second is null',
    '2:26',
    /type of @second cannot be inferred.*@second::/s,
  ],
  ['-- name: a :one\nselect $2::int', '2:1', /type of \$1 cannot be inferred/],
  ['-- name: a :one\nselect id from book where id<@most', '2:31', /If @most is an argument, put a space/],
  ['-- name: a :one\nselect\u00a0id from book', '2:1', /invisible character U\+00A0/],
  ['-- name: a :one\nselect 1 @oops', '2:10', /at or near "@oops"/],
  ['-- name: a :exec\ncreate view v as select @x::int', '2:25', /takes no arguments.*@x/],
  ['-- name: a :one\n-- nullable: x, y\nselect @x::int', '2:17', /no argument y; it has: x/],
  ["-- name: a :one\nselect 'open;\n", '2:8', /unterminated quoted string/],
  ['-- name: a :one\nselect 1 +', '2:11', /at end of input/],
  ['-- name: a :one\nselect 1;\nselect 2;', '3:1', /more than one statement/],
  ['-- name: a :one\n\n-- name: b :one\nselect 1', '1:1', /a has no statement/],
  ['select 1;', '1:1', /no name.*-- name: /s],
  ['-- name: a\nselect 1', '1:1', /needs a name and a kind/],
  ['-- name: delete :one\nselect 1', '1:10', /reserved/],
  ['-- name: a`b*/ :one\nselect 1', '1:10', /cannot name a function/],
  ['-- name: a :exec\ncopy book from stdin', '2:1', /copyIn/],
  [Buffer.from("-- name: a :one\nselect 'caf\xe9'", 'latin1'), '2:12', /not valid UTF-8.*Save the file/s],
  ['-- name: a :one\nselect \0', '2:8', /NUL/],
]
const faulty = project(Object.fromEntries(faults.map(([text], index) => [`${index}.sql`, text])))
const reports = (await faulty.gen('--url', url, '~')).error.split('\n\n')

test.each(faults.map((fault, index) => [...fault, index]))(
  '%j is refused at %s with %s',
  (_, place, message, index) => {
    const own = reports.filter((report) => report.startsWith(`~/${index}.sql:`))
    expect(own).toEqual([expect.stringContaining(`.sql:${place}: error: `)])
    expect(own[0]).toMatch(message)
  },
)

test('a file saved in another way gives the same output', async () => {
  const text =
    "-- Café.\n-- name: findBook :maybeOne\n-- nullable: id\nselect 'é\n😀' as a,\n  -- name: of the book\n  title from book where id = @id;\n"
  const utf16 = (source) => Buffer.from(source, 'utf16le')
  const variants = {
    plain: text,
    bom: `\uFEFF${text}`,
    crlf: text.replaceAll('\n', '\r\n'),
    cr: text.replaceAll('\n', '\r'),
    utf16: utf16(`\uFEFF${text.replaceAll('\n', '\r\n')}`),
    utf16be: utf16(`\uFEFF${text}`).swap16(),
    utf16unmarked: utf16(text),
    upper: text
      .replace('name: findBook :maybeOne', 'NAME: findBook :MAYBEONE')
      .replace('nullable: ', 'Nullable: @'),
    spacing: text.replace('-- name: findBook :maybeOne', '  --name :\tfindBook:maybeOne '),
    unfinished: text.slice(0, -2),
    trailing: `-- Licence.\n\n${text.slice(0, -2)} -- why\n;; -- the end`,
  }
  const app = project(
    Object.fromEntries(Object.entries(variants).map(([name, bytes]) => [`${name}/q.sql`, bytes])),
  )
  expect(await app.gen('--url', url, '~/**/*.sql')).toMatchObject({ code: 0, error: '' })
  expect(app.read('plain/q.sql.ts')).toContain('/** Café. */')
  for (const name of Object.keys(variants))
    expect(app.read(`${name}/q.sql.ts`), name).toBe(app.read('plain/q.sql.ts'))
})

test('queries need no semicolons between them, and keep their own comments and hints', async () => {
  const app = project({
    'q.sql':
      "-- name: a :one\nselect 1 -- of a\n/* Of\n * b. */\n-- name: b :one\n-- More.\n/*+ hint */ select array['\n-- name: c :one\n']<@tags is null from book",
  })
  expect(await app.gen('--url', url, '~')).toMatchObject({ code: 0, error: '' })
  const output = app.read('q.sql.ts')
  expect(output).toContain('const $aSql = `select 1`')
  expect(output).toContain(
    "const $bSql = `/*+ hint */ select array['\n-- name: c :one\n']<@tags is null from book`",
  )
  expect(output).toContain('/**\n * Of\n * b.\n * More.\n */\nexport async function b(')
})
