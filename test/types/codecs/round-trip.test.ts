import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { connectBothWays, timeZoneSwitch } from '../every-path.js'
import { arrayOf, cubeOf, samples, schema, types } from './samples.js'

const { url, admin } = await testDatabase()
await admin(schema)
const { cached, row, setBoth } = await connectBothWays(url, { types })
const setProcessZone = timeZoneSwitch()

/** PGLOOM_TEST_SEED tries other values. */
const firstSeed = Number(process.env.PGLOOM_TEST_SEED ?? 1)

async function roundTrip(type, cases, table) {
  const values = cases.map(({ value }) => value)
  const built = cases.map(({ sql }) => `(${sql})::${type}`)
  expect(await row(`select ${built.map((sql, index) => `${sql} as c${index}`)}`)).toStrictEqual(values)

  // The server compares text forms, which tell 1.0 from 1.00 and 0 from -0.
  const expected = await row(`select ${built.map((sql) => `${sql}::text`)}`)
  expect(await row(`select ${values.map((_, index) => `$${index + 1}::${type}::text`)}`, values)).toEqual(
    expected,
  )

  // A column with no binary encoder makes COPY use text.
  await cached.script(`create temp table ${table} (id serial, value ${type}, forces_text inet)`)
  await cached.copyFrom(
    table,
    ['value'],
    values.map((value) => [value]),
  )
  await cached.copyFrom(
    table,
    ['value', 'forces_text'],
    values.map((value) => [value, null]),
  )
  const { rows } = await cached.query(`select value::text from ${table} order by id`)
  expect(rows.map(({ value }) => value)).toEqual([...expected, ...expected])
}

// Amsterdam and Monrovia have had offsets with seconds.
describe.each([
  ['UTC', 'Europe/Amsterdam', 0],
  ['America/St_Johns', 'Africa/Monrovia', 1],
  ['Asia/Kathmandu', 'UTC', 2],
])('in a process in %s and a session in %s', (processZone, sessionZone, run) => {
  test.each(Object.entries(samples))('%s and its arrays come back and go in unchanged', async (type, one) => {
    setProcessZone(processZone)
    await setBoth(`set time zone '${sessionZone}'`)
    const draw = (arbitrary, numRuns) => fc.sample(arbitrary, { seed: firstSeed * 3 + run, numRuns })
    await roundTrip(type, draw(one, 16), `${type}_${run}`)
    // An array of a domain over arrays takes one dimension only, and array[] flattens int2vectors.
    if (type === 'int2vector') return
    const cubes = type === 'pair' ? [] : draw(cubeOf(one, type), 1)
    await roundTrip(`${type}[]`, [...draw(arrayOf(one, type), 4), ...cubes], `${type}_array_${run}`)
  })
})

test('a float4 in binary is the number that the server prints', async () => {
  const neighbours = (bits) => [bits - 1, bits, bits + 1]
  const powersOfTwo = Array.from({ length: 254 }, (_, index) => (index + 1) << 23)
  const powersOfTen = new Int32Array(Float32Array.from({ length: 83 }, (_, at) => 10 ** (at - 44)).buffer)
  const random = fc.sample(fc.noBias(fc.integer({ min: 0, max: 0x7f7f_ffff })), {
    seed: firstSeed,
    numRuns: 8000,
  })
  // The decimal of 0x15ae43fd reads, as a double, exactly halfway to the next float4.
  const bits = [...[...powersOfTwo, ...powersOfTen, 0x15ae43fd, 1, 0x7f7ffffe].flatMap(neighbours), ...random]
  const floats = Array.from(new Float32Array(Int32Array.from(bits).buffer))
  const sql = 'select $1::float8[]::float4[], $1::float8[]::float4[]::text[]'
  const [numbers, texts]: any[] = await cached.queryOne(sql, [floats], { rowMode: 'array' })
  expect(numbers.filter((number, index) => number !== Number(texts[index]))).toEqual([])
  expect(numbers).toHaveLength(floats.length)
  const back = await cached.queryOne('select $1::float4[] = $2::float8[]::float4[] as same', [
    numbers,
    floats,
  ])
  expect(back).toEqual({ same: true })
})
