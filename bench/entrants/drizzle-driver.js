// Drizzle 1.0's own driver. Named statements turn on its binary formats and compiled codecs.
import { createPool } from 'drizzle-orm-v1/postgres/client'
import { drizzlePoint, kyselyPoint } from '../builders.js'
import { BALANCE, DEPOSIT, INSERT, POINT, POOL_SIZE, RANGE } from '../dataset.js'

const EVENT_TYPES = { id: 'int4', label: 'text', created: 'timestamptz', amount: 'float8' }

export async function open(url, workload) {
  // The guard puts every transaction in an AsyncLocalStorage.
  const config = { url, max: POOL_SIZE, txGuard: false }

  if (workload.builder === 'kysely') {
    const { PostgresDialect } = await import('kysely')
    const compat = await import('drizzle-orm-v1/postgres/client/compat-kysely')
    return { point: await kyselyPoint(new PostgresDialect({ pool: compat.createPool(config) })) }
  }
  const pool = createPool(config)
  if (workload.builder) {
    const { drizzle } = await import('drizzle-orm-v1/postgres')
    return { point: await drizzlePoint(drizzle, pool, workload) }
  }

  const [point, range, deposit, balance, insert] = ['point', 'range', 'deposit', 'balance', 'insert'].map(
    (name) => ({ name, mode: 'object' }),
  )
  return {
    point: (id) => pool.execute(POINT, [id], point),
    range: (count) => pool.execute(RANGE, [count], range),
    deposit: (id) =>
      pool.transaction(async (tx) => {
        await tx.query(DEPOSIT, [id], deposit)
        return tx.query(BALANCE, [id], balance)
      }),
    insert: (values) => pool.execute(INSERT, values, insert),
    load: (events) => pool.copyMany('event', EVENT_TYPES, events),
    batch: (ids) => pool.batch(ids.map((id) => pool.query(POINT, [id], point))),
  }
}
