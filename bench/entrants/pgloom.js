import { createPool } from 'pgloom'
import { drizzlePoint, kyselyPoint } from '../builders.js'
import { BALANCE, DEPOSIT, EVENT_COLUMNS, INSERT, POINT, POOL_SIZE, RANGE } from '../dataset.js'

export async function open(url, workload, { pipeline, direct }) {
  const options = { max: POOL_SIZE }
  if (pipeline) options.pipeline = pipeline
  if (workload.traced) options.tracer = (await import('pgloom/otel')).otelTracer()
  const pool = createPool(url, options)
  const run = direct ? (builder) => pool.query(builder) : undefined

  if (workload.builder === 'kysely') {
    const { PgloomDialect } = await import('pgloom/kysely')
    return { point: await kyselyPoint(new PgloomDialect({ pool }), run) }
  }
  if (workload.builder) {
    const { drizzle } = await import(`pgloom/${workload.builder}`)
    return { point: await drizzlePoint(drizzle, pool, workload, run) }
  }
  return {
    point: (id) => pool.query(POINT, [id]),
    range: (count) => pool.query(RANGE, [count]),
    deposit: (id) =>
      pool.transaction(async (tx) => {
        await tx.query(DEPOSIT, [id])
        return tx.query(BALANCE, [id])
      }),
    insert: (values) => pool.query(INSERT, values),
    load: (events) => pool.copyFrom('event', EVENT_COLUMNS, events),
    batch: (ids) => pool.batch(ids.map((id) => [POINT, [id]])),
  }
}
