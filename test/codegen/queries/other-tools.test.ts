import { connect, createPool } from 'pgloom'
import { afterAll, beforeEach, describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { project } from '../project.js'

const { url, admin } = await testDatabase()
await admin(`
  create type shelf as (room text, level int);
  create type genre as enum ('novel', 'essay');
  create table author (id int primary key, name text not null, bio text);
  create table book (id int primary key, author_id int, title varchar(20) not null, code char(3), genres genre[],
    meta jsonb, shelf shelf);
`)
beforeEach(() =>
  admin(`delete from book; delete from author;
    insert into author values (1, 'Austen'), (2, 'Woolf'), (3, 'Eliot');
    insert into book (id, author_id, title) values (10, 1, 'Emma')`),
)

const app = project({
  'queries/sqlc.sql': `
-- name: SetBio :execrows
update author set bio = sqlc.narg(bio) where name = sqlc.arg('the name') or name = SQLC.ARG ("the name");
/* name: Among :many */
select id from author where id IN (sqlc.slice('ids')) and name not in(sqlc.slice(names)) order by id limit @most;
-- name: Mixed :one
select id from author where id > $2 and name <> sqlc.arg(name) and name <> $1 order by id limit 1;
-- name: Joined :one
select *, 0 as id_2 from book join author on author.id = author_id;
-- name: Embedded :many
select sqlc.embed(a), sqlc.embed(book), a.id from author a left join book on a.id = author_id order by a.id limit 2;
-- name: Both :many
select sqlc.embed(author) from author where id = 1 union all select sqlc.embed(b) from author b where id = 2;
-- name: Clear :execresult
delete from book
/* name: AddAuthors :copyfrom */
insert into public."author" (name, id) values ($2, $1);
-- name: AddBooks :copyfrom
insert into book (id, title, meta, genres) values (@id, @title, sqlc.narg(meta), @genres);
-- name: Rename :batchexec
update author set name = $2 where id = $1;
-- name: NameOf :batchone
select name from author where id >= @id;
-- name: Titles :batchmany
select title from book where author_id = @id;`,
  'queries/pggen.sql': `
-- name: Echo :one proto-type=shop.Echo
select pggen.arg('@it''s')::int + pggen.arg ('Other') as sum, 'pggen.arg(''x'')' as text;`,
  'queries/more/pgtyped.sql': `
/* Finds authors. */
/* @name FindAuthors */
select id, (array[1, 2])[1:id] as first, (array[1, 2])[\\:id] as same from author
where (:name::text is null or name = :name) and id >= :least! and id <> :least + @ -9 order by id;
/*
  @name SomeAuthors
  @param ids -> (...)
  @param pairs -> ((id!, name!)...)
*/
select id from author where id in :ids or (id, name) in :pairs order by id;
/** @name AddAuthor
  * @param author -> (id!, name!, bio)
  */
insert into author (id, name, bio) values :author;
/*
  @name InsertBooks
  @param books -> ((id!, title!, code, genres, meta, shelf)...)
*/
insert into book (id, title, code, genres, meta, shelf) values :books
on conflict do nothing returning id, title, code, genres, meta, shelf;`,
  'queries/own.sql': `
-- name: names :values
select name from author order by id;
-- name: bioOf :value
select bio from author where id = @id;
-- name: idOf :maybeValue
select id from author
-- nullable: name
where name = @name or @name is null and id = @otherwise; -- nullable: otherwise`,
  'usage.ts': `
import type { Pool } from 'pgloom'
import * as all from './index.js'

type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false
const same = <A, B>(_: Same<A, B>) => {}

export async function use(pool: Pool) {
  const results = [
    await all.SetBio(pool, { bio: null, 'the name': 'a' }),
    await all.NameOf(pool, [{ id: 1 }]),
    await all.Titles(pool, [{ id: 1 }]),
    await all.AddAuthors(pool, new Set([[1, 'a'] as const])),
    await all.names(pool),
    await all.bioOf(pool, { id: 1 }),
    await all.idOf(pool, { name: null, otherwise: null }),
  ] as const
  same<typeof results, readonly [number, { name: string }[], { title: string }[][], number, string[], string | null, number | undefined]>(true)
  await all.InsertBooks(pool, { books: [{ id: 1, title: 'a' }, { id: 2, title: 'b', genres: ['essay'], code: null }] })
  // @ts-expect-error
  await all.FindAuthors(pool, { name: 'a' })
  // @ts-expect-error
  await all.AddAuthor(pool, { author: { id: 1, name: null } })
  // @ts-expect-error
  await all.Among(pool, { ids: 1, names: [], most: 1 })
}
same<all.MixedArgs, { $1: string; $2: number; name: string }>(true)
same<all.EmbeddedRow['a'], { id: number; name: string; bio: string | null }>(true)
same<all.EmbeddedRow['book']['title'], string | null>(true)
`,
})
expect(await app.gen('--url', url, '--zod', '--index', '~/index.ts', '~/queries')).toMatchObject({
  code: 0,
  error: '',
})
app.install()
const all = await import(app.path('index.ts'))
const pool = createPool(url)
afterAll(() => pool.end())

const ids = (rows) => rows.map(({ id }) => id)

test('the output, and code that relies on its types, passes strict tsc', async () => {
  expect(await app.compile()).toBe('')
})

describe('sqlc’s and pggen’s files', () => {
  test('name their arguments with macros, beside @name and $1', async () => {
    expect(await all.SetBio(pool, { bio: null, 'the name': 'Woolf' })).toBe(1)
    expect(await all.Mixed(pool, { $1: 'Austen', $2: 0, name: 'Woolf' })).toEqual({ id: 3 })
    expect(await all.Echo(pool, { "@it's": 1, Other: 2 })).toEqual({ sum: 3, text: "pggen.arg('x')" })
    expect(await all.Clear(pool)).toMatchObject({ command: 'DELETE', rowCount: 1 })
  })

  test('take a slice of any length', async () => {
    expect(ids(await all.Among(pool, { ids: [1, 2, 3], names: ['Woolf'], most: 9 }))).toEqual([1, 3])
    expect(ids(await all.Among(pool, { ids: [2], names: [], most: 9 }))).toEqual([2])
    expect(await all.Among(pool, { ids: [], names: [], most: 9 })).toEqual([])
  })

  test('number repeated columns, and nest embedded tables', async () => {
    expect(await all.Joined(pool)).toMatchObject({ id: 10, id_3: 1, id_2: 0, name: 'Austen' })
    const rows = await all.Embedded(pool)
    expect(rows).toMatchObject([
      { a: { id: 1, name: 'Austen' }, book: { id: 10, title: 'Emma' }, id: 1 },
      { a: { id: 2, name: 'Woolf' }, book: { id: null, title: null }, id: 2 },
    ])
    expect(rows.map((row) => all.EmbeddedRowSchema.parse(row))).toEqual(rows)
    expect((await all.Both(pool)).map(({ author }) => author.name)).toEqual(['Austen', 'Woolf'])
  })

  test('are not misread when a table has gained a column', async () => {
    await using connection = await connect(url)
    await using tx = await connection.begin()
    await tx.script('alter table book add pages int; alter table author add born date')
    expect((await all.Embedded(tx))[0]).toMatchObject({ book: { id: 10 }, id: 1 })
    await expect(all.Joined(tx)).rejects.toMatchObject({ code: 'STALE_GENERATED_CODE' })
  })

  test('copy rows from a list or a stream', async () => {
    expect(await all.AddAuthors(pool, [[4, 'Brontë']])).toBe(1)
    expect(await admin('select name from author where id = 4')).toEqual([{ name: 'Brontë' }])
    const books = [
      { id: 1, title: 'a\tb', meta: [1], genres: ['essay'] },
      { id: 2, title: '', meta: null, genres: [] },
    ]
    async function* source() {
      yield* books
    }
    expect(await all.AddBooks(pool, source())).toBe(2)
    expect(await admin('select id, title, meta, genres::text[] from book where id < 9 order by 1')).toEqual(
      books,
    )
  })

  test('run a batch for each set of arguments, all or nothing', async () => {
    expect(
      await all.Rename(pool, [
        [3, 'Evans'],
        [9, 'Nobody'],
      ]),
    ).toMatchObject([{ rowCount: 1 }, { rowCount: 0 }])
    await expect(
      all.Rename(pool, [
        [3, 'Lost'],
        [1, null],
      ]),
    ).rejects.toMatchObject({ code: '23502' })
    expect(await all.NameOf(pool, [{ id: 3 }, { id: 3 }])).toEqual([{ name: 'Evans' }, { name: 'Evans' }])
    await expect(all.NameOf(pool, [{ id: 3 }, { id: 4 }])).rejects.toThrow(/item 1 .* none/)
    await expect(all.NameOf(pool, [{ id: 1 }])).rejects.toMatchObject({ code: 'TOO_MANY_ROWS' })
    expect(await all.Titles(pool, [{ id: 2 }, { id: 1 }])).toEqual([[], [{ title: 'Emma' }]])
    expect(await all.Titles(pool, [])).toEqual([])
  })
})

describe('pgtyped’s files', () => {
  test('have arguments that may be left out unless they are marked', async () => {
    expect(ids(await all.FindAuthors(pool, { least: 2 }))).toEqual([2, 3])
    expect(await all.FindAuthors(pool, { least: 1, name: 'Austen' })).toEqual([
      { id: 1, first: [1], same: [1] },
    ])
    expect(app.read('queries/more/pgtyped.sql.ts')).toContain(
      '/** Finds authors. */\nexport async function FindAuthors(',
    )
  })

  test('spread arrays and objects', async () => {
    expect(await all.AddAuthor(pool, { author: { id: 4, name: 'Brontë' } })).toMatchObject({ rowCount: 1 })
    const pairs = [
      { id: 4, name: 'Brontë' },
      { id: 3, name: 'Woolf' },
    ]
    expect(ids(await all.SomeAuthors(pool, { ids: [1], pairs }))).toEqual([1, 4])
    expect(await all.SomeAuthors(pool, { ids: [], pairs: [] })).toEqual([])
  })

  test('spread rows whose fields are arrays, JSON arrays and composites', async () => {
    const books = [
      { id: 1, title: 'a', code: 'abc', genres: ['novel', 'essay'], meta: [1, 2], shelf: '(hall,1)' },
      { id: 2, title: 'b', code: null, genres: null, meta: [3, 4], shelf: null },
      { id: 3, title: 'c', code: null, genres: [], meta: { a: 1 }, shelf: null },
      { id: 4, title: 'd', code: null, genres: ['essay', null], meta: null, shelf: null },
    ]
    expect(await all.InsertBooks(pool, { books })).toEqual(books)
    expect(await all.InsertBooks(pool, { books: [{ id: 5, title: 'e' }] })).toMatchObject([{ genres: null }])
    expect(await all.InsertBooks(pool, { books: [] })).toEqual([])
    const tooLong = all.InsertBooks(pool, { books: [{ id: 6, title: 'x'.repeat(21) }] })
    await expect(tooLong).rejects.toMatchObject({ code: '22001' })
  })
})

test('a one-column query can give its values, null among them', async () => {
  expect(await all.names(pool)).toEqual(['Austen', 'Woolf', 'Eliot'])
  expect(await all.bioOf(pool, { id: 1 })).toBeNull()
  await expect(all.bioOf(pool, { id: 9 })).rejects.toMatchObject({ code: 'NO_ROWS' })
  expect(await all.idOf(pool, { name: null, otherwise: 2 })).toBe(2)
  expect(await all.idOf(pool, { name: 'Nobody', otherwise: null })).toBeUndefined()
  const streamed = []
  for await (const bio of pool.stream(all.bioOf.query({ id: 1 }))) streamed.push(bio)
  expect(streamed).toEqual([null])
})

describe('the index', () => {
  test('prepares every file’s queries', async () => {
    await using connection = await connect(url)
    await all.prepareAllQueries(connection)
    const { rows } = await connection.query('select statement from pg_prepared_statements')
    expect(all.$statements).toHaveLength(18)
    expect(rows.map(({ statement }) => statement)).toEqual(expect.arrayContaining(all.$statements))
  })

  test('replaces no file of the user’s, and takes no name twice', async () => {
    const query = '-- name: one :one\nselect 1'
    const clashing = project({ 'a.sql': query, 'b.sql': query, 'index.ts': 'export const mine = 1' })
    const { error } = await clashing.gen('--url', url, '--index', '~/index.ts', '~')
    expect(error).toContain('~/b.sql:1:1: error: the index cannot export one, since ~/a.sql has')
    expect(error).toContain('~/index.ts was not written by pgloom gen')
    expect(clashing.list()).toEqual(['a.sql', 'b.sql', 'index.ts'])
  })
})
