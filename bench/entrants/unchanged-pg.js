// Code as it is written for node-postgres's pool. Only the import differs between its entrants.
import { INSERT, POINT } from '../dataset.js'

export async function open(connectionString, { poolSize, named }, { driver }) {
  const { default: pg } = await import(driver)
  const pool = new pg.Pool({ connectionString, max: poolSize })
  return {
    point: named
      ? (id) => pool.query({ name: 'point', text: POINT, values: [id] })
      : (id) => pool.query(POINT, [id]),
    insert: (values) => pool.query(INSERT, values),
  }
}
