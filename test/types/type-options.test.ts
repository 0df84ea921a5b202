import { createPool, json } from 'pgloom'
import { expect, test } from 'vitest'
import { resolveTypes } from '../../src/types/type-options.js'
import { testDatabase } from '../support/database.js'
import { pageExamples } from '../support/doc-examples.js'
import { connectBothWays } from './every-path.js'

const { url, admin } = await testDatabase()
await admin(`create extension hstore; create extension ltree;
  create domain price as numeric; create type line_item as (price price, prices numeric[]);
  create schema other; create type other.ltree as enum ('a.b')`)
const { cached, row, value, failure } = await connectBothWays(url)

/** The codec that docs/values.md shows under this name, without its annotations. */
async function documented(name) {
  const { transform } = await import('esbuild')
  const example = pageExamples('docs/values.md')
    .map(({ lines }) => lines.map(({ line }) => line).join('\n'))
    .find((code) => code.includes(`const ${name}: CustomCodec`))
  const codecOnly = example.replace(/^import .*$/gm, '').split('\nconst pool')[0]
  return new Function(`${(await transform(codecOnly, { loader: 'ts' })).code}; return ${name}`)()
}

class Decimal {
  constructor(readonly digits: string) {}
}
const decimals = { decode: (text) => new Decimal(text), encode: (decimal) => decimal.digits }

test("the manual's hstore codec works both ways, in arrays and in COPY", async () => {
  const types = { codecs: { hstore: await documented('hstore') } }
  const tags = JSON.parse(
    '{"a b": "\\"=>\\\\", "none": null, "": "NULL", "line\\nbreak": ",", "__proto__": "x"}',
  )
  expect(
    await row("select $1::hstore, $1::hstore -> 'a b', $2::hstore[]", [tags, [[tags], [{}]]], types),
  ).toEqual([tags, '"=>\\', [[tags], [{}]]])
  await cached.script('create table tagged (tags hstore)')
  await cached.copyFrom('tagged', ['tags'], [[tags], ['k=>v']], { types })
  expect(await value('array_agg(tags) from tagged', undefined, types)).toEqual([tags, { k: 'v' }])
})

test("the manual's ltree codec takes arrays, and only for the schema that is named", async () => {
  const types = { codecs: { 'public.ltree': await documented('ltree') } }
  const args = [
    ['a', 'b'],
    [['a', 'b'], null, ['c']],
    [[['a']], [['b']]],
  ]
  const sql = "select $1::ltree, $2::ltree[], $3::ltree[], $2::ltree[]::text, 'a.b'::other.ltree"
  expect(await row(sql, args, types)).toEqual([...args, '{a.b,NULL,c}', 'a.b'])
})

test("columns: 'text' gives the server's text of every column, and leaves arguments alone", async () => {
  const types = { columns: 'text', int8: 'bigint', codecs: { numeric: decimals } }
  const args = [true, [1, null], Buffer.of(1), { a: 1 }, new Decimal('1.10'), { price: '2' }]
  const sql = 'select $1::bool, $2::int8[], $3::bytea, $4::jsonb, $5::numeric, $6::line_item, null::int'
  expect(await row(sql, args, types)).toEqual(['t', '{1,NULL}', '\\x01', '{"a": 1}', '1.10', '(2,)', null])
})

test('a codec for a built-in type applies inside arrays, domains, ranges and composites', async () => {
  const types = { composite: 'object', range: 'object', codecs: { numeric: decimals } }
  const one = new Decimal('1.10')
  const range = { lower: one, upper: null, lowerInclusive: true, upperInclusive: false, empty: false }
  const args = [one, [[one], [null]], [one], range, { price: one, prices: [one] }]
  const sql = 'select $1::numeric, $2::numeric[], $3::price[], $4::numrange, $5::line_item'
  expect(await row(sql, args, types)).toStrictEqual(args)
  expect(await value('$1::numeric', ['2.0'], types)).toStrictEqual(new Decimal('2.0'))
})

test('a codec may give just one direction, and json() passes it by', async () => {
  expect(await value('$1::numeric', [1.5], { codecs: { decimal: { decode: Number } } })).toBe(1.5)
  const types = { codecs: { jsonb: { encode: () => '"encoded"' } } }
  expect(await row('select $1::jsonb, $2::jsonb', [{}, json('own')], types)).toEqual(['encoded', 'own'])
})

test("'text' gives the server's text of a type or of a whole array, and leaves arguments alone", async () => {
  const day = new Date('2024-01-02T00:00Z')
  const sql = 'select $1::date, $2::date[], $3::numeric[]'
  const args = [day, [day], [1.5]]
  expect(await row(sql, args, { codecs: { date: 'text' } })).toEqual(['2024-01-02', ['2024-01-02'], ['1.5']])
  expect(await row(sql, args, { codecs: { 'date[]': 'text', _numeric: 'text' } })).toEqual([
    day,
    '{2024-01-02}',
    '{1.5}',
  ])
})

test("a query's options go on top of the pool's, and never change them", async () => {
  const pool = createPool(url, { max: 1, types: { int8: 'bigint', codecs: { numeric: decimals } } })
  const read = async (types?) =>
    Object.values(await pool.queryOne("select 1::int8, 2::numeric, '3'::json", [], { types }))
  expect(await read({ json: 'string' })).toEqual([1n, new Decimal('2'), '3'])
  expect(await read({ int8: 'number', codecs: { numeric: 'default' } })).toEqual([1, '2', 3])
  expect(await read({ inherit: false })).toEqual(['1', '2', 3])
  expect(await read()).toEqual([1n, new Decimal('2'), 3])
  await pool.end()
})

test("a codec's failure names the column or argument and keeps its cause", async () => {
  const cause = new RangeError('no')
  const refuse = () => {
    throw cause
  }
  const types = { codecs: { inet: { decode: refuse, encode: refuse }, cidr: { encode: () => 1 } } }
  expect(await failure("1, '::1'::inet as host", undefined, types)).toMatchObject({
    code: 'DECODE_FAILED',
    message: 'cannot decode column "host" (inet): no',
    cause,
  })
  expect(await failure('$1::inet', [{}], types)).toMatchObject({
    message: 'cannot send argument $1 (inet): no',
    cause,
  })
  expect((await failure('$1::cidr', [{}], types)).message).toMatch(/must encode to a string/)
})

test.each([
  ['bigint', /types must be an object/],
  [[], /types must be an object/],
  [{ int8: 'long' }, /types\.int8 must be one of 'string', 'bigint', 'number'/],
  [{ hstore: decimals }, /types\.hstore is not an option.*codecs/],
  [{ getTypeParser: String }, /types\.getTypeParser is not an option/],
  [{ inherit: 'no' }, /true or false/],
  [{ codecs: new Map() }, /keys are type names/],
  [{ codecs: { 1700: 'text' } }, /by its name.*not its OID/],
  [{ codecs: { hstore: String } }, /codec for hstore must be/],
  [{ codecs: { hstore: { parse: String } } }, /codec for hstore must be/],
  [{ codecs: { hstore: null } }, /codec for hstore must be/],
])('the options %o are refused', async (types: any, message) => {
  const expected = expect.objectContaining({
    code: 'INVALID_OPTION',
    message: expect.stringMatching(message),
  })
  await expect(cached.query('select 1', [], { types })).rejects.toEqual(expected)
  expect(() => createPool(url, { types })).toThrow(expected)
})

test('equal options resolve to one object, and codecs with state of their own stay apart', () => {
  const options = () => ({ int8: 'bigint', codecs: { a: 'text', b: { decode: Number } } }) as const
  expect(resolveTypes(options())).toBe(resolveTypes(options()))
  expect(resolveTypes({ int8: 'string' })).toBe(resolveTypes(undefined))
  class Scaled {
    constructor(readonly scale: number) {}
    decode(text) {
      return text * this.scale
    }
  }
  expect(resolveTypes({ codecs: { a: new Scaled(1) } })).not.toBe(
    resolveTypes({ codecs: { a: new Scaled(2) } }),
  )
})
