import { metrics } from '@opentelemetry/api'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { otelTracer } from 'pgloom/otel'
import { expect, onTestFinished, test, vi } from 'vitest'
import { eventually, published } from '../../replication/fixture.js'
import { testDatabase } from '../../support/database.js'
import { startProxy } from '../../support/proxy.js'
import { collect, openPool } from '../../tracing/recorder.js'

const { url, name: database, admin } = await testDatabase()
await admin('create table book (id int)')

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

function measuring() {
  const reader = new Reader()
  const read = async (name) => {
    const { resourceMetrics, errors } = await reader.collect()
    expect(errors).toEqual([])
    const all = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics)
    return all.find(({ descriptor }) => descriptor.name === `db.client.${name}` || descriptor.name === name)
  }
  const values = async (name) =>
    (await read(`connection.${name}`))?.dataPoints.map(({ value }) => value.count ?? value)
  return { meterProvider: new MeterProvider({ readers: [reader] }), read, values }
}

test("every call's duration is recorded in seconds, by operation and outcome, without its text", async () => {
  const { meterProvider, read } = measuring()
  const pool = openPool(url, { tracer: otelTracer({ meterProvider }) })
  await pool.query('select pg_sleep(0.02)')
  await pool.query('select from book where id = 1')
  await collect(pool.stream('select from book where id = 2'))
  await pool.query('select nothing from book').catch(() => {})
  await pool.batch(['table book', 'table book'])
  await pool.copyFrom('book', ['id'], [[1]])

  const { descriptor, dataPoints } = await read('operation.duration')
  expect(descriptor.unit).toBe('s')
  expect(
    dataPoints.map(({ attributes, value }) => [
      attributes['db.query.summary'],
      attributes['error.type'],
      value.count,
    ]),
  ).toEqual([
    ['SELECT', undefined, 1],
    ['SELECT book', undefined, 2],
    ['SELECT book', '42703', 1],
    ['BATCH TABLE book', undefined, 1],
    ['COPY book', undefined, 1],
  ])
  expect(dataPoints[0].value.sum).toBeGreaterThanOrEqual(0.02)
  expect(dataPoints[0].value.sum).toBeLessThan(20)
  expect(dataPoints[2].attributes).toEqual({
    'db.system.name': 'postgresql',
    'db.namespace': database,
    'server.address': new URL(url).hostname,
    'server.port': Number(new URL(url).port),
    'db.query.summary': 'SELECT book',
    'db.operation.name': 'SELECT',
    'db.collection.name': 'book',
    'db.response.status_code': '42703',
    'error.type': '42703',
  })
})

test("a pool's connections, callers and timings are reported, and zeros once it has ended", async () => {
  const { meterProvider, read, values } = measuring()
  const tracer = otelTracer({ meterProvider, poolName: 'main' })
  const pool = openPool(url, { min: 1, max: 2, tracer })
  const [first, second] = await Promise.all([pool.acquire(), pool.acquire()])
  const third = pool.acquire()

  expect(await values('pending_requests')).toEqual([1])
  expect((await read('connection.count')).dataPoints).toMatchObject([
    {
      value: 0,
      attributes: { 'db.client.connection.state': 'idle', 'db.client.connection.pool.name': 'main' },
    },
    { value: 2, attributes: { 'db.client.connection.state': 'used' } },
  ])
  first.release()
  ;(await third).release()
  await expect.poll(() => values('count')).toEqual([1, 1])
  const expected = {
    limit: 2,
    max: 2,
    'idle.max': 2,
    'idle.min': 1,
    pending_requests: 0,
    create_time: 2,
    wait_time: 3,
    use_time: 2,
  }
  for (const [name, value] of Object.entries(expected))
    expect([name, await values(name)]).toEqual([name, [value]])

  second.release()
  await pool.end()
  expect([await values('count'), await values('limit')]).toEqual([[0, 0], [0]])
})

test('a wait for a connection that times out is counted', async () => {
  const { meterProvider, values } = measuring()
  const proxy = await startProxy(url)
  proxy.onLink = (link) => link.stall()
  const pool = openPool(proxy.url, { acquireTimeoutMs: 20, tracer: otelTracer({ meterProvider }) })
  await expect(pool.query('select 1')).rejects.toMatchObject({ code: 'ACQUIRE_TIMEOUT' })
  await expect(pool.acquire({ signal: AbortSignal.abort() })).rejects.toThrow()
  expect(await values('timeouts')).toEqual([1])
})

test('pools of one name on the global provider are summed, from separate tracers too', async () => {
  const { meterProvider, read } = measuring()
  metrics.setGlobalMeterProvider(meterProvider)
  onTestFinished(() => metrics.disable())
  for (const max of [2, 3]) openPool(url, { max, tracer: otelTracer() })
  openPool(url, { max: 7, tracer: otelTracer({ poolName: 'reports' }) })
  const { dataPoints } = await read('connection.limit')
  expect(
    dataPoints.map(({ attributes, value }) => [attributes['db.client.connection.pool.name'], value]),
  ).toEqual([
    [database, 5],
    ['reports', 7],
  ])
})

test('with no meter provider, the hooks that only metrics need are absent', () => {
  const forMetrics = ['acquireStart', 'acquireEnd', 'release', 'poolStart']
  const hooksOf = (options?) => forMetrics.filter((name) => otelTracer(options)[name])
  expect(hooksOf()).toEqual([])
  expect(hooksOf({ meterProvider: measuring().meterProvider })).toEqual(forMetrics)
})

test("a subscription's lag and positions are reported until it is closed", async () => {
  const { meterProvider, read } = measuring()
  const { table, slot, open } = await published({ url, admin })
  const tracer = otelTracer({ meterProvider })
  const changes = await open({ tracer })
  const point = async (name) => (await read(`pgloom.replication.${name}`))?.dataPoints[0]
  await admin(`insert into ${table} select g, repeat('x', 1000) from generate_series(1, 100) g`)
  const { lsn } = await changes.transaction()
  await eventually(async () => expect((await point('lag')).value).toBeGreaterThan(100_000))
  expect((await point('received')).value).toBeGreaterThanOrEqual(Number(lsn))
  changes.ack(lsn)
  expect(await point('acknowledged')).toMatchObject({
    value: Number(lsn),
    attributes: { 'db.namespace': database, 'pgloom.replication.slot': slot },
  })
  const stats = vi.spyOn(changes, 'stats')
  await point('lag')
  await changes.close()
  await point('lag')
  expect(stats).toHaveBeenCalledTimes(1)
})
