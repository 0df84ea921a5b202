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
  expect(summarizeSql(sql)).toEqual({ operation, table, maskedText: expect.any(String) })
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
