// For each type, random values together with SQL that builds the same value without pgloom's help.
import fc from 'fast-check'
import PostgresInterval from 'postgres-interval'

export const schema = `
  create type mood as enum ('sad', 'so, so', 'NULL', 'o"k', '');
  create domain positive as int4 check (value > 0);
  create domain moment as timestamptz;
  create domain pair as int4[];
  create type floatrange as range (subtype = float8, multirange_type_name = floatmultirange);
  create type textrange as range (subtype = text, collation = "C");
  create type entry as (id int4, "the note" text, at timestamptz, tags text[], mood mood, data bytea);
  create type nest as (entry entry, span floatrange, entries entry[])`

export const types = { range: 'object', composite: 'object' } as const

const DAY = 86_400_000
const sample = (arbitrary, toSql) => arbitrary.map((value) => ({ value, sql: toSql(value) }))
const quoted = (value) => `'${String(value).replaceAll("'", "''")}'`
const textual = (arbitrary) => sample(arbitrary, quoted)
const floatSql = (value) => (Object.is(value, -0) ? "'-0'" : quoted(value))
const hex = (length) => fc.uint8Array({ minLength: length, maxLength: length }).map(toHex)
const toHex = (bytes) => Buffer.from(bytes).toString('hex')
const digits = (maxLength) => fc.string({ unit: fc.constantFrom(...'0001234567899'), maxLength })
const two = (number) => String(number).padStart(2, '0')
const nat = (max) => fc.integer({ min: 0, max })

const awkward = fc.constantFrom(...'"\\\',;{}()[] \t\n\r.=ñ€😀a\ufeff', 'NULL', '\\N', '\\x', 'empty')
const string = fc.oneof(
  fc.string({ unit: awkward }),
  fc.string({ unit: 'binary', maxLength: 50, size: 'max' }).map((text) => text.replaceAll('\0', '')),
  fc.string({ maxLength: 70, size: 'max' }),
)

const time = fc.oneof(
  fc.bigInt(-210_866_000_000_000n, 8_639_000_000_000_000n).map(Number),
  fc.bigInt(-62_300_000_000_000n, -58_900_000_000_000n).map(Number),
  fc.bigInt(-4_000_000_000_000n, 4_000_000_000_000n).map(Number),
)
const timestampSql = (ms) => {
  const days = Math.floor(ms / DAY)
  return `(date '1970-01-01' + ${days} + interval '${ms - days * DAY} milliseconds')`
}
const dates = (times, toSql) =>
  fc.oneof(
    { weight: 9, arbitrary: times.map((ms) => ({ value: new Date(ms), sql: toSql(ms) })) },
    { weight: 1, arbitrary: textual(fc.constantFrom(Infinity, -Infinity)) },
  )
const timestamptz = dates(time, (ms) => `(${timestampSql(ms)} at time zone 'UTC')`)

const interval = fc
  .tuple(fc.integer(), fc.integer(), fc.bigInt(-(2n ** 62n), 2n ** 62n), fc.constantFrom(1n, 10n ** 9n))
  .map(([months, days, wide, divisor]) => {
    const micros = wide / divisor
    const value = Object.assign(PostgresInterval(''), {
      years: Math.trunc(months / 12) + 0,
      months: (months % 12) + 0,
      days,
      hours: Number(micros / 3_600_000_000n),
      minutes: Number((micros / 60_000_000n) % 60n),
      seconds: Number((micros / 1_000_000n) % 60n),
      milliseconds: Number(micros % 1_000_000n) / 1000,
    })
    const whole = `make_interval(0, ${months}, 0, ${days}, ${value.hours}, ${value.minutes})`
    return { value, sql: `(${whole} + interval '${micros % 60_000_000n} microseconds')` }
  })

const numeric = fc.tuple(fc.boolean(), digits(40), digits(40)).map(([negative, whole, fraction]) => {
  const text = `${BigInt(whole)}${fraction ? `.${fraction}` : ''}`
  return negative && /[1-9]/.test(text) ? `-${text}` : text
})

// A top-level string or null would need json(), and so would an array that is an element.
const jsonObject = fc
  .dictionary(string, fc.oneof(string, fc.integer(), fc.boolean(), fc.constant(null), fc.array(string)))
  .map((value) => JSON.parse(JSON.stringify(value)))
const json = sample(fc.oneof(jsonObject, fc.integer(), fc.boolean()), (value) =>
  quoted(JSON.stringify(value)),
)

const bytea = sample(
  fc.uint8Array({ maxLength: 90, size: 'max' }).map((bytes) => Buffer.from(bytes)),
  (bytes) => `decode('${toHex(bytes)}', 'hex')`,
)

const orNull = (arbitrary) => fc.option(arbitrary, { nil: { value: null, sql: 'null' }, freq: 4 })
const joined = (items, type) => ({
  value: items.map(({ value }) => value),
  sql: `array[${items.map(({ sql }) => `(${sql})::${type}`)}]::${type}[]`,
})

export const arrayOf = (element, type) =>
  fc.array(orNull(element), { maxLength: 4 }).map((items) => joined(items, type))

export const cubeOf = (element, type) =>
  fc.array(orNull(element), { minLength: 6, maxLength: 6 }).map((items) => {
    const rows = [0, 2, 4].map((at) => joined(items.slice(at, at + 2), type))
    return { value: [rows.map(({ value }) => value)], sql: `array[array[${rows.map(({ sql }) => sql)}]]` }
  })

const composite = (type, fields) =>
  fc.record(Object.fromEntries(fields.map(([name, field]) => [name, orNull(field)]))).map((record: any) => ({
    value: Object.fromEntries(fields.map(([name]) => [name, record[name].value])),
    sql: `row(${fields.map(([name]) => record[name].sql)})::${type}`,
  }))

const emptyRange = { lower: null, upper: null, lowerInclusive: false, upperInclusive: false, empty: true }
const rangeOf = (type, bound, isBefore, discrete = false) =>
  fc.oneof(
    { weight: 1, arbitrary: fc.constant({ value: emptyRange, sql: `'empty'::${type}` }) },
    {
      weight: 9,
      arbitrary: fc
        .tuple(
          orNull(bound),
          orNull(bound),
          discrete ? fc.constant('[)') : fc.constantFrom('[)', '(]', '[]', '()'),
        )
        .filter(
          ([lower, upper]: any) =>
            [lower, upper].some((end) => end.value === null) || isBefore(lower.value, upper.value),
        )
        .map(([lower, upper, ends]: any) => ({
          value: {
            lower: lower.value,
            upper: upper.value,
            lowerInclusive: ends[0] === '[' && lower.value !== null,
            upperInclusive: ends[1] === ']' && upper.value !== null,
            empty: false,
          },
          sql: `${type}(${lower.sql}, ${upper.sql}, '${ends}')`,
        })),
    },
  )
const less = (a, b) => a < b

const int4 = textual(fc.integer())
const float8 = sample(fc.double(), floatSql)
const text = textual(string)
const mood = textual(fc.constantFrom('sad', 'so, so', 'NULL', 'o"k', ''))
const floatrange = rangeOf('floatrange', float8, less)
const entry = composite('entry', [
  ['id', int4],
  ['the note', text],
  ['at', timestamptz],
  ['tags', arrayOf(text, 'text')],
  ['mood', mood],
  ['data', bytea],
])

const multirange = fc.uniqueArray(fc.integer(), { maxLength: 8 }).map((points) => {
  const sorted = points.toSorted((a, b) => a - b)
  const pairs = sorted.flatMap((upper, index) => (index % 2 ? [[sorted[index - 1], upper]] : []))
  return {
    value: pairs.map(([lower, upper]) => ({
      ...emptyRange,
      lower,
      upper,
      lowerInclusive: true,
      empty: false,
    })),
    sql: `int4multirange(${pairs.map((pair) => `int4range(${pair})`)})`,
  }
})

const clock = fc.tuple(nat(23), nat(59), nat(59)).map((parts) => parts.map(two).join(':'))

export const samples = {
  bool: textual(fc.boolean()),
  int2: textual(fc.integer({ min: -32768, max: 32767 })),
  int4,
  oid: textual(fc.bigInt(0n, 2n ** 32n - 1n).map(Number)),
  int8: textual(
    fc.oneof(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), fc.maxSafeInteger(), fc.integer()).map(String),
  ),
  // Six digits survive a float4.
  float4: sample(
    fc.oneof(
      fc
        .tuple(fc.integer({ min: -999_999, max: 999_999 }), fc.integer({ min: -30, max: 0 }))
        .map((parts) => Number(parts.join('e'))),
      fc.constantFrom(NaN, Infinity, -Infinity, -0),
    ),
    floatSql,
  ),
  float8,
  numeric: textual(fc.oneof(numeric, numeric, numeric, fc.constantFrom('NaN', 'Infinity', '-Infinity'))),
  money: textual(nat(999).map((dollars) => `$${dollars}.25`)),
  text,
  varchar: text,
  bpchar: text,
  name: textual(fc.string({ unit: awkward, maxLength: 10 })),
  uuid: textual(hex(16).map((text) => text.replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'))),
  bytea,
  timestamptz,
  timestamp: dates(time, timestampSql),
  date: dates(
    time.map((ms) => Math.floor(ms / DAY) * DAY),
    timestampSql,
  ),
  time: textual(clock),
  timetz: textual(clock.map((time) => `${time}+05:45`)),
  interval,
  json,
  jsonb: json,
  point: sample(
    fc.tuple(fc.double(), fc.double()).map(([x, y]) => ({ x, y })),
    ({ x, y }) => `point(${floatSql(x)}::float8, ${floatSql(y)}::float8)`,
  ),
  circle: sample(
    fc
      .tuple(fc.double(), fc.double(), fc.double({ min: 0, noNaN: true }))
      .map(([x, y, radius]) => ({ x, y, radius })),
    ({ x, y, radius }) =>
      `circle(point(${floatSql(x)}::float8, ${floatSql(y)}::float8), ${radius}::float8)`.replace(
        'Infinity::',
        "'Infinity'::",
      ),
  ),
  box: textual(fc.tuple(nat(9), nat(9)).map(([x, y]) => `(${x + 1},${y + 1}),(${x},${y})`)),
  inet: textual(fc.ipV4()),
  macaddr: textual(hex(6).map((text) => text.match(/../g)!.join(':'))),
  varbit: textual(fc.string({ unit: fc.constantFrom('0', '1') })),
  int2vector: textual(fc.array(nat(99), { minLength: 1 }).map((numbers) => numbers.join(' '))),
  pg_lsn: textual(fc.tuple(nat(999), nat(999)).map(([high, low]) => `${high}/${10_000_000 + low}`)),
  mood,
  positive: textual(fc.integer({ min: 1 })),
  moment: timestamptz,
  pair: arrayOf(int4, 'int4'),
  int4range: rangeOf('int4range', int4, less, true),
  tstzrange: rangeOf('tstzrange', timestamptz, less),
  floatrange,
  textrange: rangeOf('textrange', text, (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)) < 0),
  int4multirange: multirange,
  entry,
  nest: composite('nest', [
    ['entry', entry],
    ['span', floatrange],
    ['entries', arrayOf(entry, 'entry')],
  ]),
}
