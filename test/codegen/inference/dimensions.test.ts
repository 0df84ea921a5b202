import { createPool } from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { project } from '../project.js'

const { url, admin } = await testDatabase()
await admin(`
  create domain matrix as int[][];
  create table post (id int primary key, tags text[] not null, grid int[][] not null, m matrix) partition by list (id);
  create table part partition of post default;
  insert into post values (1, '{a,b}', '{{1,2},{3,4}}', '{{5}}');
  create function posts() returns setof post language sql as 'table post';
  create view plain as select grid, tags from post;
  create materialized view stored as select array_agg(grid) as cube from plain;
`)

const cases = [
  ['select tags from plain', 1],
  ['select array_agg(id) from post', 1],
  ['select array(select id from post)', 1],
  ['select array_agg(tags[1]) from post', 1],
  ['select array(select unnest(grid) from post)', 1],
  ['select array_agg(tags) from post', 2],
  ['select array_agg(array[id, id]) from post', 2],
  ['select array_agg(grid) over () from post', 3],
  ['select array(select tags from post)', 2],
  ['select array(select array(select 1))', 2],
  ['select array(select tags from post union select tags from plain)', 2],
  ['select array[tags, tags] from post', 2],
  ['select array[grid] from post', 3],
  ["select '{{1},{2}}'::int[]", 2],
  ['select grid from plain', 2],
  ['select grid from part', 2],
  ['select m from post', 2],
  ['select (post).grid from post', 2],
  ['select grid from rows from (generate_series(1, 1), posts())', 2],
  ['select tags from posts()', 1],
  ['select cube from stored', 3],
  ['select grid from post union all select grid from plain', 2],
  ['with c as (select array[array[1, 2]] as m) select m from c', 2],
  ['with recursive r (g, i) as (select grid, 1 from post union select g, 2 from r) select g from r', 2],
  ["select coalesce(grid, '{}') from post", 2],
  ['select case when id = 1 then grid end from post', 2],
  ['select grid::text[] from post', 2],
  ['select grid[1:1] from post', 2],
  ['select grid || array[5, 6] from post', 2],
  ['select max(grid) from post', 2],
  ['select array_fill(0, array[2, 2])', 2],
  ['select (select grid from post)', 2],
  ['select grid from post a full join plain b using (grid) group by grid', 2],
  ['select l.g from post, lateral (values (grid), (null)) l (g) limit 1', 2],
  ['update post set id = id returning grid[:]', 2],
  ['select grid from post union all select array[1] order by 1', 1, 2],
]

const app = project({
  'q.sql': cases.map(([sql], index) => `-- name: q${index} :values\n${sql};`).join('\n'),
})
expect(await app.gen('--url', url, '--zod', '~')).toMatchObject({ code: 0, error: '' })
app.install()
const queries = await import(app.path('q.sql.ts'))
const pool = createPool(url)
afterAll(() => pool.end())

const depthOf = (value) => (Array.isArray(value) ? 1 + depthOf(value[0]) : 0)

test.each(cases.map(([sql, ...depths], index) => [sql, depths, index]))(
  '%s is typed with the %j dimensions that it has',
  async (_, depths, index) => {
    const values = await queries[`q${index}`](pool)
    expect([...new Set(values.map(depthOf))]).toEqual(depths)
    const schema = queries[`q${index}RowSchema`]
    expect(values.map((value) => schema.parse(value))).toEqual(values)
    const leaf = values[0].flat(9)[0]
    const accepted = [[leaf], [[leaf]], [[[leaf]]]].filter((value) => schema.safeParse(value).success)
    expect(accepted.map(depthOf)).toEqual(depths)
  },
)

test('a vector is a flat array without nulls, and a module with one says which form it expects', async () => {
  // A stand-in for pgvector's type, which has the same text form.
  await admin(`create type vector;
    create function vector_in(cstring) returns vector language internal strict immutable as 'textin';
    create function vector_out(vector) returns cstring language internal strict immutable as 'textout';
    create type vector (input = vector_in, output = vector_out, like = text)`)
  const text = '-- name: echo :value\nselect @v::vector'
  app.write('array.sql', text)
  app.write('string.sql', text)
  await app.gen('--url', url, '--zod', '--types', 'vector=array', '~/array.sql')
  await app.gen('--url', url, '~/string.sql')
  expect(app.read('array.sql.ts')).toContain('export type EchoRow = number[]\n')
  const { echo, echoRowSchema } = await import(app.path('array.sql.ts'))
  expect(echoRowSchema.parse(await echo(pool, { v: Float32Array.of(1, 0.5) }))).toEqual([1, 0.5])
  expect(echoRowSchema.safeParse([null]).success).toBe(false)

  await using arrays = createPool(url, { types: { vector: 'array' } })
  expect(await (await import(app.path('string.sql.ts'))).echo(arrays, { v: '[1]' })).toBe('[1]')
})
