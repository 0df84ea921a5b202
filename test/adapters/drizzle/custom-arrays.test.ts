import { sql } from 'drizzle-orm'
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres'
import { customType, integer, pgTable } from 'drizzle-orm/pg-core'
import { createPool } from 'pgloom'
import { drizzle } from 'pgloom/drizzle'
import { afterAll, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'

const { url, admin } = await testDatabase()
await admin(`
  create schema app;
  create domain flag as bool; create domain app."Score" as int; create domain doc as jsonb; create domain word as text;
  create type mood as enum ('calm');
  create table item (id int, flags flag[], scores app."Score"[][], docs doc[], moods mood[], plain bool[], sizes int[], words word[]);
  insert into item values
    (1, '{t,f,NULL}', '{{1,2},{3,4}}', array['{"a": 1}']::doc[], '{calm,NULL}', '{t,NULL}', '{1}', array['a\\b', null])`)

/** Shows what `fromDriver` was given. */
const seeing = (type) => customType({ dataType: () => type, fromDriver: (given) => ({ given }) })()
const item = pgTable('item', {
  id: integer(),
  flags: seeing('FLAG').array(),
  scores: seeing('app."Score"').array().array(),
  docs: seeing('public.doc').array(),
  moods: seeing('mood').array(),
  plain: seeing('boolean').array(),
  sizes: seeing('int').array(),
})
const pool = createPool(url)
const db = drizzle(pool, { schema: { item } })
const onPg = drizzleOnPg(url, { schema: { item } })
afterAll(() => Promise.all([pool.end(), onPg.$client.end()]))

test.for([
  ['a select', (from) => from.select().from(item)],
  ['a subquery', (from) => from.select().from(from.select().from(item).as('inner'))],
  [
    'mapWith',
    (from) =>
      from.select({ a: sql`flags`.mapWith(item.flags), b: sql`docs`.mapWith(item.docs).as('b') }).from(item),
  ],
  ['returning', (from) => from.update(item).set({ id: 1 }).returning()],
  ['a relational query', (from) => from.query.item.findMany()],
])('in %s, fromDriver gets the elements that it gets on node-postgres', async ([, build]) => {
  const expected = await build(onPg)
  expect(JSON.stringify(expected)).toContain('{"given":"f"}')
  for (let run = 0; run < 12; run++) expect(await build(db)).toEqual(expected)
  expect((await pool.query(build(db))).rows).toEqual(expected)
  expect((await pool.query(build(onPg))).rows).toEqual(expected)
})

test('with no fromDriver the elements are text, with their backslashes and NULLs', async () => {
  const bare = (type) => customType({ dataType: () => type })().array()
  const table = pgTable('item', { flags: bare('flag'), words: bare('word') })
  expect(await drizzle(pool).select().from(table)).toEqual([
    { flags: ['t', 'f', null], words: ['a\\b', null] },
  ])
})
