import real from 'pg'
import standIn from 'pgloom/pg'
import { expect } from 'vitest'
import { testDatabase } from '../../support/database.js'

/** A result's documented parts. */
export const plain = (result) =>
  Array.isArray(result)
    ? result.map(plain)
    : {
        command: result.command,
        rowCount: result.rowCount,
        oid: result.oid,
        rows: result.rows,
        fields: result.fields.map((field) => ({ ...field, tableID: field.tableID !== 0 })),
      }

/** The message of what `action` throws or rejects with. */
export async function messageOf(action) {
  try {
    await (typeof action === 'function' ? action() : action)
  } catch (error) {
    return error.message
  }
  return expect.unreachable('it did not fail')
}

/** Unlike `events.once`, it does not reject on `error`. */
export const next = (emitter, event) => new Promise((resolve) => emitter.once(event, resolve))

/**
 * Gives `same(scenario)`, which runs the scenario on the real pg and then on pgloom/pg, expects equal outcomes
 * and returns the second. The scenario gets the module, and makers of clients and pools that are ended for it.
 */
export async function oracle() {
  const database = await testDatabase()
  const { url, admin } = database

  async function run(pg, scenario) {
    const made = []
    const keep = (one) => {
      made.push(one.on('error', () => {}))
      return one
    }
    const pool = (config = {}) => keep(new pg.Pool({ connectionString: url, ...config }))
    const unconnected = (config = {}) => keep(new pg.Client({ connectionString: url, ...config }))
    const client = (config = {}) => unconnected(config).connect()
    const outcome = await scenario({ pg, pool, client, unconnected })
    await Promise.all(made.map((one) => one.ending || one.end()))
    return outcome
  }

  async function same(scenario) {
    const expected = await run(real, scenario)
    const outcome = await run(standIn, scenario)
    expect(outcome).toEqual(expected)
    return outcome
  }

  const terminate = (processId) => admin('select pg_terminate_backend($1)', [processId])
  return { ...database, same, ours: (scenario) => run(standIn, scenario), terminate }
}
