import { connect } from 'pgloom'
import { afterAll, beforeEach, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { project } from '../project.js'

const { url, admin } = await testDatabase()
await admin(`
  create type size as enum ('small', 'large');
  create domain label as text not null;
  create table crate (id int primary key, size size, label label default 'none', tags text[]);
`)
beforeEach(() => admin("delete from crate; insert into crate (id, size) values (1, 'small'), (2, 'large')"))

const app = project({
  'crates.sql': `
-- name: ofSizes :values
select id from crate
where size in (sqlc.slice(sizes)::public."size"[]) and label not in (sqlc.slice(labels) :: varchar(9)[]);
/* @name enclosed
   @param ids -> (...)
   @param pairs -> ((id!, size!)...) */
select id from crate where id in (:ids!) and (id, size) not in ( :pairs );
/* @name addAfterSample @param crates -> ((id!, size, tags)...) */
insert into crate (id, size, tags) values (0, 'small'::size, array['']), :crates offset 1
on conflict do nothing returning id, size, tags;
/* @name addWithOwn @param crates -> ((id!, size!, label!)...) */
insert into crate (id, size, label) values (:first!, 'small', 'a'), ((8 + 1), 'large', 'b'),:crates!;
/* @name numbered @param rows -> ((n!, word!)...) */
select * from (values (0, ''), :rows offset 1) as given;`,
})
expect(await app.gen('--url', url, '~')).toMatchObject({ code: 0, error: '' })
app.install()
const all = await import(app.path('crates.sql.ts'))
const db = await connect(url)
afterAll(() => db.end())

test('a slice after IN can have a cast', async () => {
  expect(await all.ofSizes(db, { sizes: ['large'], labels: [] })).toEqual([2])
  expect(await all.ofSizes(db, { sizes: ['large', 'small'], labels: ['none'] })).toEqual([])
})

test('a spread after IN can be in parentheses', async () => {
  expect(await all.enclosed(db, { ids: [1, 2], pairs: [{ id: 1, size: 'small' }] })).toEqual([{ id: 2 }])
})

test('a first row can give the types of spread rows, and be skipped', async () => {
  const crates = [
    { id: 3, size: 'large', tags: ['a', 'b'] },
    { id: 4, size: null, tags: null },
  ]
  expect(await all.addAfterSample(db, { crates })).toEqual(crates)
  expect(await all.addAfterSample(db, { crates: [] })).toEqual([])
  expect(await all.numbered(db, { rows: [{ n: 7, word: 'a' }] })).toEqual([{ column1: 7, column2: 'a' }])
})

test('rows that are written before a spread keep their arguments, and take the columns’ types', async () => {
  await all.addWithOwn(db, { first: 8, crates: [{ id: 10, size: 'small', label: 'c' }] })
  expect(await admin('select id, size, label from crate where id > 2 order by id')).toEqual([
    { id: 8, size: 'small', label: 'a' },
    { id: 9, size: 'large', label: 'b' },
    { id: 10, size: 'small', label: 'c' },
  ])
})

test('written rows stay first where a parallel plan costs nothing', async () => {
  await using tx = await db.begin()
  await tx.script('set local parallel_setup_cost = 0; set local parallel_tuple_cost = 0')
  const rows = Array.from({ length: 5000 }, (_, index) => ({ n: index + 1, word: 'a' }))
  expect((await all.numbered(tx, { rows })).map(({ column1 }) => column1)).toEqual(rows.map(({ n }) => n))
})

test('the output passes strict tsc', async () => {
  expect(await app.compile()).toBe('')
})
