import { runInNewContext } from 'node:vm'
import { json } from 'pgloom'
import { expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { connectBothWays } from './every-path.js'

const { url, admin } = await testDatabase()
await admin('create type item as (id int4, note text); create domain document as jsonb')
const { cached, value, failure, setBoth } = await connectBothWays(url)
await setBoth("set time zone 'UTC'")

const moment = new Date('2024-02-29T23:30:00.120Z')
const view = new Uint8Array([1, 2, 3, 4, 5]).subarray(1, 3)
const uuid = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'

/** The type, the argument, and the text of what the server then holds. */
const accepted: [string, unknown, string | null][] = [
  ['oid', -1, '4294967295'],
  ['jsonb', [], '[]'],
  ['jsonb', [{ a: 1 }], '[{"a": 1}]'],
  ['document', [1], '[1]'],
  ['json', '{"a":  1}', '{"a":  1}'],
  ['jsonb', json('text'), '"text"'],
  ['jsonb', json(null), 'null'],
  ['jsonb', null, null],
  ['jsonb', { a: json('b') }, '{"a": "b"}'],
  ['jsonb', 2n ** 64n, '18446744073709551616'],
  ['jsonb', moment, '"2024-02-29T23:30:00.120Z"'],
  ['jsonb', Buffer.from('[1]'), '[1]'],
  ['jsonb[]', [{ a: 1 }, json([1]), json('s'), '2', null], '{"{\\"a\\": 1}",[1],"\\"s\\"",2,NULL}'],
  ['text', json([1]), '[1]'],
  ['bool', 't', 'true'],
  ['bool', 'off', 'false'],
  ['bool', 1, 'true'],
  ['int4', undefined, null],
  ['int4', ' 12 ', '12'],
  ['int4', '-12', '-12'],
  ['int4', 5n, '5'],
  ['int4', -0, '0'],
  ['int8', -(2n ** 63n), '-9223372036854775808'],
  ['int8', Number.MIN_SAFE_INTEGER, '-9007199254740991'],
  ['float4', 16777217, '1.6777216e+07'],
  ['float8', '-1.25', '-1.25'],
  ['float8', 3n, '3'],
  ['numeric', 0.1, '0.1'],
  ['numeric', 1e21, '1000000000000000000000'],
  ['numeric', 1e-7, '0.0000001'],
  ['numeric', NaN, 'NaN'],
  ['numeric', 10n ** 30n, `1${'0'.repeat(30)}`],
  ['numeric', '-0.000', '0.000'],
  ['numeric', '00012.', '12'],
  ['numeric', '.5', '0.5'],
  ['numeric(6,2)', '1.005', '1.01'],
  ['text', 1.5, '1.5'],
  ['text', false, 'false'],
  ['text', { a: 1 }, '{"a":1}'],
  ['text', [1, 'a', null], '{"1","a",NULL}'],
  ['text', moment, '2024-02-29T23:30:00.120Z'],
  ['text', Buffer.from('ñ'), 'ñ'],
  ['text', '\\.', '\\.'],
  ['name', 'n'.repeat(70), 'n'.repeat(63)],
  ['uuid', uuid.toUpperCase(), uuid],
  ['uuid', `{${uuid}}`, uuid],
  ['uuid', Buffer.from(uuid.replaceAll('-', ''), 'hex'), uuid],
  ['bytea', view, '\\x0203'],
  ['bytea', new DataView(view.buffer, 3, 1), '\\x04'],
  ['bytea', view.buffer, '\\x0102030405'],
  ['bytea', '\\x0a', '\\x0a'],
  ['bytea[]', [view, '\\x0a'], '{"\\\\x0203","\\\\x0a"}'],
  ['timestamptz', runInNewContext('new Date(0)'), '1970-01-01 00:00:00+00'],
  ['timestamptz', '2024-02-29T23:30:00.000123-03:30', '2024-03-01 03:00:00.000123+00'],
  ['timestamptz', '0001-01-01 00:00:00+15', '0001-12-31 09:00:00+00 BC'],
  ['timestamptz', 'epoch', '1970-01-01 00:00:00+00'],
  ['timestamp', '2024-02-29T23:30:00+02', '2024-02-29 23:30:00'],
  ['timestamp', '1999-12-31', '1999-12-31 00:00:00'],
  ['date', moment, '2024-02-29'],
  ['date', new Date(-1), '1969-12-31'],
  ['date', '2024-02-29T23:30:00-08:00', '2024-02-29'],
  ['interval', { days: 3, hours: -1 }, '3 days -01:00:00'],
  ['interval', { days: 1.5 }, '1 day 12:00:00'],
  ['interval', 90, '00:01:30'],
  [
    'int4[]',
    [
      [1, null],
      [undefined, '4'],
    ],
    '{{1,NULL},{NULL,4}}',
  ],
  ['int4[]', [[], []], '{}'],
  ['int4[]', '[0:1]={1,2}', '[0:1]={1,2}'],
  ['int4[]', Object.assign(new Array(2), { 1: 7 }), '{NULL,7}'],
  ['int4range', { lower: 1, upper: 5 }, '[1,5)'],
  ['item', { id: 1 }, '(1,)'],
  ['int4', { toPostgres: () => ({ toPostgres: () => 7 }) }, '7'],
  ['int4', { toPostgres: () => null }, null],
  ['int4[]', [{ toPostgres: () => '8' }], '{8}'],
  ['tsrange', { toPostgres: (prepare) => `[${prepare(moment)},)` }, '["2024-02-29 23:30:00.12",)'],
]

test.each(accepted)('%s takes %o, as an argument and in COPY', async (type, argument, stored) => {
  expect(await value(`$1::${type}::text`, [argument])).toBe(stored)
  await cached.script(
    `drop table if exists target; create temp table target (value ${type}, forces_text inet)`,
  )
  await cached.copyFrom('target', ['value'], [[argument]])
  await cached.copyFrom('target', ['value', 'forces_text'], [[argument, null]])
  expect((await cached.query('select value::text from target')).rows).toEqual([
    { value: stored },
    { value: stored },
  ])
})

const circular: any = {}
circular.self = circular
const loop: any[] = []
loop.push(loop)
const endless = { toPostgres: () => endless }

const refused: [string, unknown, RegExp][] = [
  ['timestamptz', new Date(NaN), /invalid Date/],
  ['date[]', [new Date(NaN)], /invalid Date/],
  ['text', new Date(NaN), /invalid Date/],
  ['jsonb', new Date(NaN), /invalid Date/],
  ['timestamp', new Date(-8e15), /out of range for timestamp/],
  ['text', () => 1, /a function cannot be sent/],
  ['jsonb', Symbol('s'), /a symbol cannot be sent/],
  ['int4[]', [Symbol('s')], /a symbol cannot be sent/],
  ['jsonb', circular, /circular/],
  ['text', circular, /circular/],
  ['int4[]', loop, /circular/],
  ['text', loop, /circular/],
  ['int4', endless, /circular/],
  ['jsonb', { total: 1n }, /BigInt/],
  ['jsonb', NaN, /JSON has no NaN/],
  ['jsonb', json(undefined), /no JSON form/],
  ['jsonb', new Map([[1, 2]]), /Map or Set/],
  ['text', Promise.resolve(1), /await it/],
  ['text', 'a\0b', /NUL/],
  ['text', `${'a'.repeat(99)}\0`, /NUL/],
  ['text[]', ['\0'], /NUL/],
  ['item', { note: '\0' }, /NUL/],
  ['text', Buffer.of(0xff), /not UTF-8/],
  ['int2', 32768, /out of range for int2/],
  ['int4', 2 ** 31, /out of range for int4/],
  ['int4', -(2n ** 31n) - 1n, /out of range for int4/],
  ['oid', 2 ** 32, /out of range for oid/],
  ['int8', 2n ** 63n, /out of range for int8/],
  ['int8', 1e19, /out of range for int8/],
  ['int8', 2 ** 53, /safe integers.*bigint/],
  ['float4', 1e39, /out of range for float4/],
  ['float4', 1e-50, /out of range for float4/],
  ['int4', 1.5, /fraction/],
  ['int8', 0.5, /fraction/],
  ['int4', NaN, /NaN is not valid/],
  ['int4[]', [' 1', 2.5], /fraction/],
  ['int4range', { lower: 2 ** 40 }, /out of range for int4/],
  ['interval', { days: 2 ** 31 }, /out of range for interval/],
  ['int4[]', [[1], [2, 3]], /ragged/],
  ['jsonb[]', [{}, []], /json\(\)/],
  ['int4[]', new Set([1]), /must be an array/],
  ['bytea', [1, 2], /Buffer\.from/],
  ['point', { x: 1 }, /numbers x, y/],
  ['int4range', { lowr: 1 }, /lower, upper/],
  ['item', { id: 1, nope: 2 }, /no field "nope"/],
  ['item', [1, 'a'], /object of its fields/],
]

test.each(refused.map(([type, argument, reason]) => [type, reason, () => argument] as const))(
  '%s refuses an argument with its position and %s',
  async (type, reason, argument) => {
    const error = await failure(`$1::int4, $2::${type}`, [1, argument()])
    expect(error.code).toBe('INVALID_ARGUMENT')
    expect(error.message).toMatch(/^cannot send argument \$2 /)
    expect(error.message).toMatch(reason)
  },
)

test('a refused number is not repeated in the message', async () => {
  expect((await failure('$1::int2', [123456])).message).not.toContain('123456')
})

test('a string that is not valid for its type is left for the server to refuse, in COPY too', async () => {
  const invalid = [
    ['int2', '40000'],
    ['int8', '9223372036854775808'],
    ['date', '2023-02-29'],
    ['uuid', uuid.replace('a', 'g')],
    ['numeric', '1.2.3'],
    ['numeric', '-'],
    ['numeric', ''],
  ]
  for (const [type, text] of invalid) {
    expect((await failure(`$1::${type}[]`, [[text]])).code).toMatch(/^22/)
    await cached.script(`drop table if exists target; create temp table target (value ${type})`)
    await expect(cached.copyFrom('target', ['value'], [[text]])).rejects.toMatchObject({
      code: expect.stringMatching(/^22/),
    })
  }
})

test('a value refused in COPY is named by row and column, in either format', async () => {
  await cached.script('create temp table stock (amount int2, host inet)')
  for (const columns of [['amount'], ['amount', 'host']]) {
    const copying = cached.copyFrom('stock', columns, [
      { amount: 1, host: null },
      { amount: 1e6, host: null },
    ])
    await expect(copying).rejects.toThrow(/column "amount".*out of range.*row 2/)
  }
})

test('65,535 arguments work, and one more is an error that suggests a way out', async () => {
  const list = (count) =>
    `cardinality(array[${Array.from({ length: count }, (_, at) => `$${at + 1}::int4`)}])`
  expect(await cached.queryOne(`select ${list(65_535)} as count`, Array(65_535).fill(1))).toEqual({
    count: 65_535,
  })
  expect((await failure(list(65_536), Array(65_536).fill(1))).message).toMatch(
    /65,?535.*= any\(\$1\).*copyFrom/,
  )
})

test('a value too large for the protocol is refused by position', async () => {
  // Never written to, so it takes no real memory.
  const huge = Buffer.allocUnsafeSlow(2 ** 30)
  expect(await failure('$1::int4, $2::bytea', [1, huge])).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringMatching(/argument \$2.*1 GiB/),
  })
})
