// Postgres.js, whose tagged templates are prepared and pipelined by default.
import { pipeline } from 'node:stream/promises'
import postgres from 'postgres'
import { drizzlePoint, kyselyPoint } from '../builders.js'
import { copyText, POOL_SIZE } from '../dataset.js'

export async function open(url, workload) {
  const sql = postgres(url, { max: POOL_SIZE })

  if (workload.builder === 'kysely') {
    const { PostgresDialect } = await import('kysely')
    return { point: await kyselyPoint(new PostgresDialect({ pool: asKyselyPool(sql) })) }
  }
  if (workload.builder) {
    const { drizzle } = await import('drizzle-orm/postgres-js')
    return { point: await drizzlePoint(drizzle, sql, workload) }
  }

  const point = (id) =>
    sql`select id, name, email, created, score, active, token, price from item where id = ${id}`
  return {
    point,
    range: (count) =>
      sql`select id, name, email, created, score, active, token, price from item where id <= ${count} order by id`,
    deposit: (id) =>
      sql.begin(async (tx) => {
        await tx`update account set balance = balance + 1 where id = ${id}`
        return tx`select id, balance from account where id = ${id}`
      }),
    insert: ([id, label, created, amount]) =>
      sql`insert into event (id, label, created, amount) values (${id}, ${label}, ${created}, ${amount})`,
    load: async (events) => pipeline(copyText(events), await sql`copy event from stdin`.writable()),
    batch: (ids) => sql.batch(ids.map(point)),
  }
}

/** Reserves a connection for each query, as the kysely-postgres-js dialect does, and prepares it too. */
const asKyselyPool = (sql) => ({
  async connect() {
    const reserved = await sql.reserve()
    return {
      async query(text, values) {
        const rows = await reserved.unsafe(text, values, { prepare: true })
        return { rows, command: rows.command, rowCount: rows.count }
      },
      release: () => reserved.release(),
    }
  },
})
