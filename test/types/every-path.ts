import { connect } from 'pgloom'
import { afterAll, afterEach, expect } from 'vitest'

/** Two connections for one test file, and ways to ask both. Await it at the top level. */
export async function connectBothWays(url, options = {}) {
  const cached = await connect(url, options)
  const unnamed = await connect(url, { ...options, statements: 'unnamed' })
  const both = [cached, unnamed]
  afterAll(() => Promise.all(both.map((connection) => connection.end())))

  /** The first row, as an array, once every path has given the same: fresh, named, cached, unnamed and simple. */
  async function row(sql, args?, types?) {
    const rows: any[] = []
    for (const connection of [cached, cached, cached, unnamed, unnamed]) {
      rows.push(await connection.queryOne(sql, args, { rowMode: 'array', types }))
    }
    for (const other of rows.slice(1)) expect(other).toStrictEqual(rows[0])
    if (args === undefined) {
      const [{ rows: simple, fields }] = await cached.script(sql, { types })
      const byName = Object.fromEntries(fields.map(({ name }, index) => [name, rows[0][index]]))
      expect(Object.entries(simple[0])).toStrictEqual(Object.entries(byName))
    }
    return rows[0]
  }

  const value = async (expression, args?, types?) => (await row(`select ${expression}`, args, types))[0]

  /** The error, once every path has given the same and gone on working. */
  async function failure(expression, args?, types?) {
    const errors: any[] = []
    for (const connection of [cached, cached, cached, unnamed]) {
      const error = await connection.query(`select ${expression}`, args, { types }).then(
        () => expect.unreachable(`select ${expression} did not fail`),
        (error) => error,
      )
      errors.push(error)
      expect(await connection.queryOne('select 1 as one')).toEqual({ one: 1 })
    }
    for (const error of errors.slice(1)) expect(error.message).toBe(errors[0].message)
    return errors[0]
  }

  const setBoth = (sql) => Promise.all(both.map((connection) => connection.script(sql)))
  return { cached, unnamed, both, row, value, failure, setBoth }
}

/** Returns a function that sets the process's time zone until the test ends. */
export function timeZoneSwitch() {
  const original = process.env.TZ
  afterEach(() => {
    if (original === undefined) delete process.env.TZ
    else process.env.TZ = original
  })
  return (zone) => {
    process.env.TZ = zone
    // An unknown zone, or a runner that cannot change it, would leave the test in UTC.
    expect(new Date(0).getTimezoneOffset() === 0).toBe(zone === 'UTC')
  }
}
