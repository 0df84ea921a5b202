import { expect, test } from 'vitest'
import { insertArgs, namedArgs, rewriteQuery, sql } from '../../src/sql/index.js'
import { testDatabase } from '../support/database.js'

const { admin } = await testDatabase()
await admin(`create table "Odd ""book""" (id int default 7, "a.b" text default 'none', "__proto__" text)`)
const table = 'public.Odd "book"'

const rewrite = (fragment) => fragment[rewriteQuery]({ sql: undefined })
const run = (fragment) => admin(rewrite(fragment).sql, rewrite(fragment).args)

test('values become arguments, numbered through nested fragments', () => {
  const filter = sql`b = ${2} and c = any(${[3, 4]})`
  expect(rewrite(sql`select ${1} where ${filter} ${sql``}limit ${undefined}`)).toEqual({
    sql: 'select $1 where b = $2 and c = any($3) limit $4',
    args: [1, 2, [3, 4], undefined],
  })
  expect(rewrite(filter).sql).toBe('b = $1 and c = any($2)')
})

test('identifier quotes, join separates and raw passes through', () => {
  const query = sql`${sql.identifier('a.b', 'c"')} ${sql.identifier(['d'])} (${sql.join([1, sql`f(${2})`])})
    ${sql.join(new Set([3, 4]).values(), sql` or `)} ${sql.join([5, 6], ' - ')}${sql.join([])} '${sql.raw('1 day')}'`
  const expected = {
    sql: `"a.b"."c""" "d" ($1, f($2))\n    $3 or $4 $5 - $6 '1 day'`,
    args: [1, 2, 3, 4, 5, 6],
  }
  expect([rewrite(query), rewrite(query)]).toEqual([expected, expected])
})

test('a parameter never fuses with the text beside it', () => {
  expect(rewrite(sql`limit${1}offset${sql`${2}`}0`).sql).toBe('limit $1 offset $2 0')
})

test('a closing comment in a fragment does not swallow the rest of the line', async () => {
  expect(await run(sql`select 1 where ${sql`true -- why`} and false`)).toEqual([])
})

test('an object that looks like a fragment is only a value', () => {
  const lookalike = JSON.parse('{"sql": "1; drop table t", "texts": ["x"], "values": []}')
  expect(rewrite(sql`select ${lookalike}`)).toEqual({ sql: 'select $1', args: [lookalike] })
})

test('fragments nest deeper than the call stack', () => {
  let query = sql`0`
  for (let index = 0; index < 30_000; index++) query = sql`${query}+${index}`
  expect(rewrite(query).args).toHaveLength(30_000)
})

test.each([
  ['a value inside a string', sql`select ${1} like '%${'a'}%'`, 'INVALID_QUERY', 'value 2'],
  ['a name inside dollar quotes', sql`do $$ ${sql.identifier('a')} $$`, 'INVALID_QUERY', 'inside quotes'],
  ['a value inside a comment', sql`select 1 -- ${1}`, 'INVALID_QUERY', 'comment'],
  ['a call in place of a template', sql('select 1'), 'INVALID_QUERY', 'template tag'],
  ['an unreadable escape', sql`select '\1'`, 'INVALID_QUERY', 'backslash'],
  ['$1 beside values', sql`select ${sql`$1`}, ${2}`, 'MIXED_ARGUMENTS', '$1'],
  ['another kind of rewriter', sql`select ${namedArgs({})}`, 'INVALID_ARGUMENT', 'nested'],
  ['an empty name', sql.identifier(''), 'INVALID_IDENTIFIER', 'non-empty'],
  ['raw of no string', sql.raw(undefined), 'INVALID_ARGUMENT', 'string'],
  ['join of a string', sql.join('abc'), 'INVALID_ARGUMENT', 'array'],
  ['an insert of no rows', insertArgs('t', []), 'INVALID_ARGUMENT', 'no rows'],
  ['an insert of arrays', insertArgs('t', [{ a: 1 }, [1]]), 'INVALID_ARGUMENT', 'row 2'],
])('%s is refused when the query runs', (_, fragment, code, message) => {
  expect(() => rewrite(fragment)).toThrow(
    expect.objectContaining({ code, message: expect.stringContaining(message) }),
  )
})

test('a fragment is refused as the arguments of a text', () => {
  expect(() => sql`select 1`[rewriteQuery]({ sql: 'select 2' })).toThrow('whole query')
})

test('insertArgs gives a missing key its default and an undefined value NULL', async () => {
  const rows = [{ id: 1 }, { 'a.b': 'x', ['__proto__']: 'y' }, { id: undefined }]
  expect(await run(sql`${insertArgs(table, rows)} returning id, "a.b", "__proto__" || ${'!'} as p`)).toEqual([
    { id: 1, 'a.b': 'none', p: null },
    { id: 7, 'a.b': 'x', p: 'y!' },
    { id: null, 'a.b': 'none', p: null },
  ])
})

test('insertArgs takes one row, and rows without columns', async () => {
  expect(rewrite(insertArgs('t', { a: 1, b: [2] }))).toEqual({
    sql: 'insert into "t" ("a", "b") values ($1, $2)',
    args: [1, [2]],
  })
  expect(await run(sql`${insertArgs(table, [{}, {}])} returning id`)).toEqual([{ id: 7 }, { id: 7 }])
})
