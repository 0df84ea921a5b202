import { expect, test } from 'vitest'
import { builtinTypes } from '../../../src/types/builtin-types.js'
import { lookUpTypes } from '../../../src/types/type-lookup.js'
import { testDatabase } from '../../support/database.js'
import { connectBothWays, timeZoneSwitch } from '../every-path.js'

const { url, majorVersion } = await testDatabase()
const { cached, both, row, value, failure, setBoth } = await connectBothWays(url)
const setProcessZone = timeZoneSwitch()
await setBoth("set time zone 'UTC'")

const date = (text) => new Date(text)

test.each([
  ['0.1::float4', 0.1],
  ["array['NaN', 'Infinity', '-Infinity', '-0']::float8[]", [NaN, Infinity, -Infinity, -0]],
  ["array['NaN', '-Infinity', '-0', '0.1']::float4[]", [NaN, -Infinity, -0, 0.1]],
  ['4294967295::oid', 4294967295],
  ["'-9223372036854775808'::int8", '-9223372036854775808'],
  ['array[9007199254740993, -1]', ['9007199254740993', '-1']],
  ['array[0.10000000000000000000000000001, 1.500]', ['0.10000000000000000000000000001', '1.500']],
  ["array['1234.5'::money]", ['$1,234.50']],
  ["'0001-01-01 00:00+00'::timestamptz", date('0001-01-01T00:00Z')],
  ["'0099-12-31 23:59:59'::timestamp", date('0099-12-31T23:59:59Z')],
  ["'0004-02-29'::date", date('0004-02-29T00:00Z')],
  ["'0001-02-29 BC'::date", date('0000-02-29T00:00Z')],
  ["'4714-11-24 00:00+00 BC'::timestamptz", date('-004713-11-24T00:00Z')],
  ["'275760-09-13 00:00+00'::timestamptz", new Date(8.64e15)],
  ["'2024-01-01 00:00:00.999999+00'::timestamptz", date('2024-01-01T00:00:00.999Z')],
  ["'1969-12-31 23:59:59.000999+00'::timestamptz", date('1969-12-31T23:59:59.000Z')],
  ["array['infinity', '-infinity']::timestamptz[]", [Infinity, -Infinity]],
  ["array['infinity', '-infinity']::date[]", [Infinity, -Infinity]],
  [
    `array[null, 'NULL', 'null', '', '"', '\\', ' a ', '{}', ',']`,
    [null, 'NULL', 'null', '', '"', '\\', ' a ', '{}', ','],
  ],
  [
    "'[-2:-1][5:6]={{1,2},{3,4}}'::int4[]",
    [
      [1, 2],
      [3, 4],
    ],
  ],
  ["'[0:1]={a=b,c}'::text[]", ['a=b', 'c']],
  ["'{(1,1),(0,0);(3,3),(2,2)}'::box[]", ['(1,1),(0,0)', '(3,3),(2,2)']],
  [`array['null', null, '"a"', '[1]']::jsonb[]`, [null, null, 'a', [1]]],
  ["'<(1,2),3>'::circle", { x: 1, y: 2, radius: 3 }],
  ["'[1,5]'::int4range", '[1,6)'],
  ["'{[1,2),[4,5)}'::int4multirange", '{[1,2),[4,5)}'],
  ["row(1, 'a b')", '(1,"a b")'],
  ["array[row(1, 'a b')]", ['(1,"a b")']],
  ["'1 2'::oidvector", '1 2'],
  ["'pg_class'::regclass", 'pg_class'],
  ['array[\'a\'::"char"]', ['a']],
  ['pg_sleep(0)', ''],
  ["E'\\uFEFFa'", '\ufeffa'],
  ['null::int4', null],
])('%s gives the right value on every path', async (expression, expected) => {
  expect(await value(expression)).toStrictEqual(expected)
})

test.each([
  ['9007199254740993', { int8: 'bigint' }, 9007199254740993n],
  ['array[-5, 9007199254740991]', { int8: 'number' }, [-5, 9007199254740991]],
  [
    "'2024-01-02 03:04:05.123456+00'::timestamptz",
    { timestamptz: 'string' },
    '2024-01-02 03:04:05.123456+00',
  ],
  ["array['2024-01-02 03:04:05.5'::timestamp]", { timestamp: 'string' }, ['2024-01-02 03:04:05.5']],
  ["'0044-03-15 BC'::date", { date: 'string' }, '0044-03-15 BC'],
  ["'1 day -2 hours'::interval", { interval: 'string' }, '1 day -02:00:00'],
  [`'{"a":  9007199254740993}'::json`, { json: 'string' }, '{"a":  9007199254740993}'],
  [`array['{"a":1}'::jsonb]`, { json: 'string' }, ['{"a": 1}']],
  [`'{"a":1}'::jsonb`, { json: 'string', jsonb: 'parsed' }, { a: 1 }],
  [
    "'[1,)'::int8range",
    { range: 'object', int8: 'bigint' },
    { lower: 1n, upper: null, lowerInclusive: true, upperInclusive: false, empty: false },
  ],
])('%s with %j gives what was asked for', async (expression, types, expected) => {
  expect(await value(expression, undefined, types)).toStrictEqual(expected)
})

test("'local' takes timestamps and dates to be on the process's clock, both ways", async () => {
  const types = { timestamp: 'local', date: 'local' }
  for (const zone of ['Europe/Amsterdam', 'America/St_Johns']) {
    setProcessZone(zone)
    for (const text of ['2024-07-01 12:30:15.25', '1890-01-01 00:00:00', '0004-02-29 23:59:59']) {
      const [moment, day] = [date(text.replace(' ', 'T')), date(`${text.slice(0, 10)}T00:00`)]
      expect(await row(`select '${text}'::timestamp, '${text}'::date`, undefined, types)).toEqual([
        moment,
        day,
      ])
      const sql = 'select $1::timestamp::text, $2::date::text, lower($3::tsrange)::text'
      expect(await row(sql, [moment, day, { lower: moment }], types)).toEqual([text, text.slice(0, 10), text])
    }
  }
})

test('an offset with seconds is applied', async () => {
  await setBoth("set time zone 'Africa/Monrovia'")
  const sql = "'1960-01-01 00:00+00'::timestamptz"
  expect(await row(`select ${sql} as a, ${sql}::text`)).toEqual([
    date('1960-01-01T00:00Z'),
    '1959-12-31 23:15:30-00:44:30',
  ])
  await setBoth("set time zone 'UTC'")
})

test('an interval keeps its signs and its microseconds', async () => {
  const fields = { years: -1, months: -2, days: 3, hours: 0, minutes: -4, seconds: -5, milliseconds: -0.006 }
  const interval = await value("'-14 months +3 days -00:04:05.000006'::interval")
  expect({ ...interval }).toStrictEqual(fields)
  expect(interval.toISO()).toBe('P-1Y-2M3DT0H-4M-5.000006S')
})

test.runIf(majorVersion >= 17)('an infinite interval is ±Infinity, both ways', async () => {
  expect(await value("array['infinity', '-infinity']::interval[]")).toEqual([Infinity, -Infinity])
  expect(await value('$1::interval::text', [-Infinity])).toBe('-infinity')
})

test.each([
  ['9007199254740992 as total', { int8: 'number' }, /column "total" \(int8\).*safe integer.*'bigint'/],
  ['array[-9007199254740993] as totals', { int8: 'number' }, /column "totals" \(_int8\).*safe integer/],
  [
    "1, '275760-09-13 00:00:00.001+00'::timestamptz as due",
    {},
    /column "due".*later than any Date.*'string'/,
  ],
  ["'5874897-12-31'::date as due", {}, /column "due".*later than any Date/],
])('%s is an error that names the column rather than a wrong value', async (expression, types, message) => {
  expect(await failure(expression, undefined, types)).toMatchObject({
    code: 'DECODE_FAILED',
    message: expect.stringMatching(message),
  })
})

test('a Buffer owns exactly its bytes, and later replies do not change it', async () => {
  for (const connection of both) {
    const { one, many } = await connection.queryOne(
      "select '\\x0102'::bytea as one, array['\\x03'::bytea] as many",
    )
    await connection.query("select repeat('z', 200000)")
    expect([one, many]).toEqual([Buffer.of(1, 2), [Buffer.of(3)]])
    expect([one.buffer.byteLength, many[0].buffer.byteLength]).toEqual([2, 1])
  }
})

test('awkward column names are plain data', async () => {
  const names = [
    '__proto__',
    'constructor',
    'toString',
    'a"b',
    `a'b\`\${c}`,
    'line\nbreak\u2028',
    '\\',
    '": 1 }; //',
    '0',
  ]
  const columns = names.map(
    (name, index) => `'{"polluted": ${index}}'::jsonb as "${name.replaceAll('"', '""')}"`,
  )
  for (const connection of both) {
    const result = await connection.queryOne(`select ${columns}`)
    expect(Object.getPrototypeOf(result)).toBe(Object.prototype)
    expect(new Map(Object.entries(result))).toEqual(
      new Map(names.map((name, polluted) => [name, { polluted }])),
    )
  }
  expect({}).not.toHaveProperty('polluted')
})

test('the last of two columns with one name wins, and a row may have no columns or 1,664', async () => {
  const wide = Array.from({ length: 1664 }, (_, index) => [`c${index}`, index])
  for (const connection of both) {
    const twice = await connection.queryOne('select 1 as a, 2 as a, 3 as __proto__, 4 as __proto__')
    expect(Object.entries(twice)).toEqual([
      ['a', 2],
      ['__proto__', 4],
    ])
    expect((await connection.query('select')).rows).toEqual([{}])
    expect(
      Object.entries(await connection.queryOne(`select ${wide.map(([name, n]) => `${n} as ${name}`)}`)),
    ).toEqual(wide)
  }
})

test('a value of megabytes that is all escapes survives inside an array, both ways', async () => {
  const text = '"\\'.repeat(1_000_000)
  const bytes = Buffer.alloc(1_000_000, '\\')
  for (const connection of both) {
    const sql = 'select $1::text[] as texts, $2::bytea[] as blobs, $3::cstring[] as opaque'
    const { texts, blobs, opaque } = await connection.queryOne(sql, [[text], [bytes], [text]])
    expect([texts[0] === text, bytes.equals(blobs[0]), opaque[0] === text]).toEqual([true, true, true])
  }
})

test("the table of built-in types is the server's own", async () => {
  const types = { codecs: { json: 'text', oid: 'text' } } as const
  const run = async (sql) => (await cached.query<string[]>(sql, [], { rowMode: 'array', types })).rows
  expect(await lookUpTypes([...builtinTypes.keys()], run)).toEqual(builtinTypes)
})
