import { expect, test } from 'vitest'
import { namedArgs, rewriteQuery, strictNamedArgs } from '../../src/sql/index.js'
import { TextCache } from '../../src/sql/text-cache.js'
import { testDatabase } from '../support/database.js'

const { admin } = await testDatabase()
const rewrite = (sql, rewriter) => rewriter[rewriteQuery]({ sql })
const failure = (code, message) =>
  expect.objectContaining({ code, message: expect.stringContaining(message) })

test('a reused name is sent once, a missing one is NULL, and extras are ignored', () => {
  expect(rewrite('select @b, @a, @b, @B', namedArgs({ a: 1, b: 2, c: 3 }))).toEqual({
    sql: 'select $1, $2, $1, $3',
    args: [2, 1, null],
  })
})

test('only own properties count', () => {
  const values = Object.assign(Object.create({ inherited: 1 }), { own: 2 })
  expect(rewrite('select @inherited, @own, @constructor, @__proto__', namedArgs(values)).args).toEqual([
    null,
    2,
    null,
    null,
  ])
  expect(() => rewrite('select @toString', strictNamedArgs({}))).toThrow(
    'no value for @toString; given: none',
  )
})

test.each([
  String.raw`select '@a', 'x''@a', E'\'@a', U&'@a', $$@a$$, $t$ $$ @a $t$, "@a", "x""@a"`,
  'select 1 /* /* @a */ @a */ -- @a',
  'select x@>a, x@@a, @-@a, @ a, @-1, x@?a, x[1:a], x::a',
  "select '$1'",
])('%s is left alone', (sql) => {
  expect(rewrite(sql, namedArgs({ a: 1 }))).toEqual({ sql, args: [] })
})

test('a<@b is an argument only when b is given, however often the text is used', () => {
  expect(rewrite('select a<@b, @c', namedArgs({ c: 1 }))).toEqual({ sql: 'select a<@b, $1', args: [1] })
  expect(rewrite('select a<@b, @c', namedArgs({ b: 2, c: 1 }))).toEqual({
    sql: 'select a<$1, $2',
    args: [2, 1],
  })
  expect(rewrite('select a<@b, @c', strictNamedArgs({ c: 1 })).sql).toBe('select a<@b, $1')
})

test('the server accepts names next to operators, casts, slices and keywords', async () => {
  const { sql, args } = rewrite(
    `select 1=@_one as a, (array[1,2,3])[@größe:@名前] as b, @_one::int+@größe as c, array[1]<@@list as d,
       array[1,2]@>@list as e, 'a'::tsvector@@@query::tsquery as f limit@n`,
    strictNamedArgs({ _one: 1, größe: 2, 名前: 3, list: [1], query: 'a', n: 1 }),
  )
  expect(await admin(sql, args)).toEqual([{ a: true, b: [2, 3], c: 3, d: true, e: true, f: true }])
})

test('strictNamedArgs lists missing and unused names', () => {
  expect(() => rewrite('select @id, @email, @age', strictNamedArgs({ id: 1, name: 'a' }))).toThrow(
    failure('MISSING_ARGUMENT', 'no value for @email, @age; given: id, name; the text does not use: name'),
  )
  expect(() => rewrite('select @id', strictNamedArgs({ id: 1, a: 2, b: 3 }))).toThrow(
    failure('UNUSED_ARGUMENT', 'does not use: a, b'),
  )
  expect(rewrite('select @id', strictNamedArgs({ id: undefined })).args).toEqual([undefined])
})

test('mixing names with $1 is an error', () => {
  expect(() => rewrite('select @a, $1', namedArgs({ a: 1 }))).toThrow(failure('MIXED_ARGUMENTS', '$1'))
})

test.each([null, [1], new Map([['a', 1]]), Promise.resolve({ a: 1 }), 'a'].map((values) => [values]))(
  'values given as %o are refused, not read as all NULL',
  (values) => {
    expect(() => rewrite('select @a', namedArgs(values))).toThrow(failure('INVALID_ARGUMENT', 'an object'))
  },
)

test('named arguments without a text say how to call them', () => {
  expect(() => rewrite(undefined, namedArgs({}))).toThrow(failure('INVALID_QUERY', 'query(text, namedArgs'))
})

test('the cache of rewritings is bounded in entries and in size', () => {
  const computedFor = (texts, ...limits) => {
    const computed = []
    const cache = new TextCache((text) => computed.push(text), ...limits)
    for (const text of texts) cache.get(text)
    return computed.join('')
  }
  expect(computedFor('abacadaeab', 2, 100), 'a text in use stays').toBe('abcdeb')
  expect(computedFor('abcdefghia', 100, 4), 'bounded in characters').toBe('abcdefghia')
  expect(computedFor(['a', 'big', 'big', 'a'], 100, 10)).toBe('abigbig')
})
