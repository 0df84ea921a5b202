import { DrizzleError, DrizzleQueryError, TransactionRollbackError } from 'drizzle-orm'
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres'
import { pgTable } from 'drizzle-orm/pg-core'
import pg from 'pg'
import { createPool } from 'pgloom'
import { afterAll, describe, expect, test } from 'vitest'
import { columnKinds, libraryDatabase } from './library.js'
import { builderCases, failingCases, programCases } from './parity-cases.js'

/** A pool's options, none of which may reach Drizzle's columns. */
export const oddTypes = {
  int8: 'number',
  timestamp: 'local',
  date: 'local',
  timestamptz: 'date',
  json: 'string',
  range: 'object',
  composite: 'object',
  codecs: Object.fromEntries(
    ['numeric', 'text', 'int4', 'mood', 'point', 'timestamptz', 'uuid[]'].map((name) => [
      name,
      { decode: () => 'from the pool', encode: () => 'from the pool' },
    ]),
  ),
} as const

/** Leaves out what only one driver has: its own error class, and the details of its result. */
function comparable(value) {
  if (Array.isArray(value)) return value.map(comparable)
  if (value instanceof Error) {
    const { message, query, params, cause } = value as any
    const kind = [TransactionRollbackError, DrizzleQueryError, DrizzleError].find(
      (kind) => value instanceof kind,
    )
    const { code, constraint, detail, position } = cause ?? {}
    return {
      error: (kind ?? value.constructor).name,
      message,
      query,
      params,
      code,
      constraint,
      detail,
      position,
    }
  }
  if (!value?.command) return value
  const { rows, rowCount, command, fields } = value
  return {
    rows,
    rowCount: rowCount ?? 0,
    command,
    fields: fields.map((field) => [field.name, field.dataTypeID]),
  }
}

/** Runs each case on node-postgres and on pgloom, and compares the results, the SQL and the tables after. */
export async function paritySuite(version) {
  const { url, admin, reset } = await libraryDatabase()
  const pgPool = new pg.Pool({ connectionString: url, max: 2 })
  const pool = createPool(url, { max: 2 })
  const oddPool = createPool(url, { max: 2, types: oddTypes })
  afterAll(() => Promise.all([pgPool.end(), pool.end(), oddPool.end()]))

  const log = []
  const logger = {
    logQuery(sql, params) {
      if (!/^(begin|commit|rollback|savepoint|release)/.test(sql)) log.push([sql, params])
    },
  }
  const open = (drizzle, client, config) => drizzle({ client, logger, ...version.config, ...config })

  async function observe(db, run) {
    log.length = 0
    let outcome
    try {
      outcome = { value: comparable(await run(db)) }
    } catch (error) {
      outcome = { thrown: comparable(error) }
    }
    if (!log.some(([sql]) => /(insert into|update|delete from) (?!"kind_)/.test(sql))) {
      return { ...outcome, log: [...log] }
    }
    const tables = await admin(`select
      array(select a::text from author a order by id) as authors,
      array(select b::text from book b order by id) as books,
      array(select r::text from press.review r order by id) as reviews`)
    await reset()
    return { ...outcome, log: [...log], tables }
  }

  async function compare(run, { fails = false, config = {} } = {}) {
    const expected = await observe(open(drizzleOnPg, pgPool, config), run)
    if (fails) expect(expected).toHaveProperty('thrown')
    else expect(expected.thrown).toBeUndefined()
    const db = open(version.drizzle, pool, config)
    expect(await observe(db, run), 'cold').toStrictEqual(expected)
    expect(await observe(db, run), 'warm').toStrictEqual(expected)
    expect(await observe(open(version.drizzle, oddPool, config), run), 'odd types').toStrictEqual(expected)
    return expected.value
  }

  describe('as on node-postgres', () => {
    for (const [name, run] of Object.entries({ ...builderCases, ...programCases })) {
      test(`${name} gives the same`, () => compare(run))
    }
    for (const [name, run] of Object.entries(failingCases)) {
      test(`${name} fails the same`, () => compare(run, { fails: true }))
    }

    for (const [name, [type, column, value]] of Object.entries({ ...columnKinds, ...version.columnKinds })) {
      test(`a column of kind ${name} round-trips the same, alone and in arrays`, async () => {
        const arrays = !/serial/.test(name) && !version.withoutArrays.includes(name)
        const table = pgTable(`kind_${name}`, {
          one: column(),
          ...(arrays && { list: column().array(), grid: version.twoDimensions(column()) }),
        })
        await admin(`create table "kind_${name}" (one ${type}, list ${type}[], grid ${type}[][])`)
        const written = [
          { one: value, ...(arrays && { list: [value, value], grid: [[value], [value]] }) },
          { one: null, ...(arrays && { list: [], grid: null }) },
        ]
        const seen = await compare(async (db) => {
          await db.delete(table)
          return [await db.insert(table).values(written).returning(), await db.select().from(table)]
        })
        expect(seen[1].map((row) => row.one)).toStrictEqual([value, null])
      })
    }
  })
  return { compare, pool, pgPool, admin, reset }
}
