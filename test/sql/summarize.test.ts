import fc from 'fast-check'
import { expect, test } from 'vitest'
import { summarizeSql } from '../../src/sql/summarize.js'

test.each([
  ['/* a */ SELECT extract(day from a), (select 1 from b) FROM App."Book" x', 'SELECT', 'app.Book'],
  ['select a is not distinct from b from only t', 'SELECT', 't'],
  ['(select 1 from a) union (select 2 from b)', 'SELECT', 'a'],
  ['select * from unnest($1)', 'SELECT', undefined],
  ['select * from (select 1) a', 'SELECT', undefined],
  ['with a as (select 1 from b) insert into t (x) table a', 'INSERT', 't'],
  ['update only t set a = 1 from u', 'UPDATE', 't'],
  ['delete from t; delete from u', 'DELETE', undefined],
  ['merge into t using u on true when matched then delete', 'MERGE', 't'],
  ['copy t (a) from stdin', 'COPY', 't'],
  ['truncate table t', 'TRUNCATE', 't'],
  ['create table t ()', 'CREATE', undefined],
  ['begin; select 1 from t', undefined, undefined],
  ['', undefined, undefined],
])('%j is a %s on %s', (sql, operation, table) => {
  const summary = summarizeSql(sql)
  expect([summary.operation, summary.table]).toEqual([operation, table])
})

test.each([
  'select from a join b using (id)',
  'select from a x, lateral unnest(x.list), only app.a',
  'select from (a cross join b)',
  'select from a join a a2 on true, b',
  'select (select 1 from b) from a',
  'select from a where id in (table b)',
  'select from a union select from b',
  'select * into b from a',
  'with c as (delete from b returning *) insert into a (id) table c',
  'update a set x = 1 from b',
  'delete from a using b',
  'merge into a using b on true when matched then delete',
  'copy (select from a, b) to stdout',
  'truncate a, b',
  'merge into a using (select from b) s on true when matched then delete',
  'select from ((select from a) x join b on true)',
  'delete from a; delete from b',
])('%j names several tables', (sql) => {
  expect(summarizeSql(sql).severalTables).toBe(true)
})

test.each([
  'select x, y from a join A a2 using (x, y) order by x, y',
  'select from a, unnest(x) u (y, z), rows from (f(), g()), (values (1), (x)) v',
  'select extract(day from x), trim(both from y), x is distinct from y from a group by x, y',
  'select x from a for no key update of a skip locked',
  'select t.from, t.join x, 1 as table from a t join a u on t.x = any (array[u.x, y])',
  'with recursive c (n) as (select from a union select from c), d as materialized (table c) select from c, d',
  'insert into a (x, y) select x, y from a on conflict (x) do update set x = 1, y = 2 returning x, y',
  'delete from a returning x, y',
  'merge into a using (select 1) s on true when matched then update set x = 1, y = 2',
  'copy a (x, y) from stdin',
  'select from a order by x using <, y',
  "select 'from b' from a -- join c",
])('%j names one table', (sql) => {
  expect(summarizeSql(sql)).not.toHaveProperty('severalTables')
})

test.each([
  ["select 'a', E'\\'', U&'b', x'1f', $t$c$t$, -1.5e3, 0xff, $1, a1", 'select ?, ?, ?, ?, ?, -?, ?, $1, a1'],
  ['select/* a /* b */ c */"x" -- d', 'select "x"'],
  ['select a = true and b is not false', 'select a = ? and b is not false'],
  ["alter role a password 'never closed", 'alter role a password ?'],
  ["select a like b escape '\\' from t", 'select a like b escape ? from t'],
  ["select 'it\\'s secret' from t", 'select ? from t'],
  ["select 'a\\'secret\\'b' from t", 'select ?'],
])('%j is masked as %j', (sql, maskedText) => {
  expect(summarizeSql(sql).maskedText).toBe(maskedText)
})

test('no string shows through, whichever way its quotes were escaped', () => {
  const value = fc.string({
    unit: fc.constantFrom("'", '\\', 'secret', ' ', '$$', '/*', '*/', '--', '\n', '"'),
  })
  const escapes = [(text) => text.replaceAll("'", "''"), (text) => text.replace(/['\\]/g, '\\$&')]
  fc.assert(
    fc.property(fc.array(value, { maxLength: 3 }), fc.constantFrom(...escapes), (values, escaped) => {
      const summary = summarizeSql(`select ${values.map((text) => `'${escaped(text)}'`).join(', ')} from t`)
      expect(JSON.stringify(summary)).not.toContain('secret')
    }),
    { seed: 5, numRuns: 3000 },
  )
})

test('a caller who changes a summary does not change the next', () => {
  summarizeSql('select 1 from kept').table = 'changed'
  expect(summarizeSql('select 1 from kept').table).toBe('kept')
})
