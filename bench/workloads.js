// Who is compared on what. `target` is pgloom's rate over the best rival's.
import { POOL_SIZE } from './dataset.js'

/** `module` is a file in entrants/; the rest is handed to it. Only a `rival` counts for a target. */
export const entrants = {
  pg: { label: 'pg', module: 'pg', rival: true },
  'pg-pool': { label: 'pg, through its pool', module: 'pg', rival: true, pooled: true },
  postgres: { label: 'postgres.js', module: 'postgres', rival: true },
  drizzle: { label: "Drizzle's driver", module: 'drizzle-driver', rival: true },
  floor: { label: 'floor', module: 'floor' },
  pgloom: { label: 'pgloom', module: 'pgloom' },
  'pgloom-reads': { label: "pgloom, `pipeline: 'reads'`", module: 'pgloom', pipeline: 'reads' },
  'pgloom-all': { label: "pgloom, `pipeline: 'all'`", module: 'pgloom', pipeline: 'all' },
  'pgloom-execute': { label: "the builder's `execute()`", module: 'pgloom', rival: true },
  'pgloom-direct': { label: '`pool.query(builder)`', module: 'pgloom', direct: true },
}

const drivers = ['pg', 'postgres', 'drizzle', 'pgloom']
const withFloor = ['pg', 'postgres', 'drizzle', 'floor', 'pgloom']
const builders = { kysely: 'Kysely', drizzle: 'Drizzle 0.45', 'drizzle-v1': 'Drizzle 1.0' }

const workload = (name, title, rest) => ({
  name,
  title,
  operation: 'point',
  callers: 64,
  poolSize: POOL_SIZE,
  entrants: drivers,
  ...rest,
})

/** Drizzle's driver has no adapter for 0.45. */
const through = (builder) => ({
  builder,
  entrants: drivers.filter((name) => name !== 'drizzle' || builder !== 'drizzle'),
})

/** These also aim at no more CPU per operation than the best rival. */
export const mainWorkloads = [
  workload('point-1', 'point select, 1 caller', { callers: 1, entrants: withFloor, target: 1 }),
  workload('point-64', 'point select, 64 callers', { entrants: withFloor, target: 1.1 }),
  workload('rows', '5,000 rows', { operation: 'range', callers: 1, entrants: withFloor, target: 1.15 }),
  workload('transaction', 'transaction (update, select), 16 callers', {
    operation: 'deposit',
    callers: 16,
    target: 1.3,
  }),
  workload('load', 'load 20,000 rows of 4 columns', { operation: 'load', callers: 1, target: 1.1 }),
  workload('kysely', 'Kysely point select, 64 callers', { ...through('kysely'), target: 1.25 }),
  workload('drizzle', 'Drizzle 0.45 point select, 64 callers', { ...through('drizzle'), target: 1.2 }),
  workload('drizzle-v1', 'Drizzle 1.0 point select, 64 callers', { ...through('drizzle-v1'), target: 1.05 }),
].map((main) => ({ ...main, cpuTarget: true }))

/** pg's pipelining clients cannot hold a transaction for one caller, so those rows have only its pool. */
const withTransactions = ['pg-pool', 'postgres', 'drizzle', 'pgloom']

const service = (name, title, rest) =>
  workload(name, title, {
    delayed: true,
    poolSize: 10,
    // At these rates V8 takes that long to optimise a driver, and each connection to meet each of many texts.
    warmUpSeconds: 5,
    entrants: ['pg-pool', ...drivers],
    target: 1,
    ...rest,
  })

/** What a service sends, with its server a network away. */
export const serviceWorkloads = [
  service('deadline', 'point read with a 5 s deadline', { deadlineMs: 5000 }),
  service('function', "read that calls a user's immutable function", { operation: 'withTax' }),
  service('far-insert', 'single-row insert', { operation: 'insert' }),
  service('far-update', 'single-row update, random rows', { operation: 'update' }),
  service('mix', 'of ten: 6 point reads, 2 joins, 1 insert, 1 transaction', {
    operation: 'mix',
    entrants: withTransactions,
    target: 1.3,
  }),
  service('lists', '400 texts with IN lists of varying length', {
    operation: 'list',
    target: 1.3,
  }),
  service('connect', 'one caller: connect, three statements, close', {
    operation: 'visit',
    callers: 1,
    entrants: drivers,
  }),
  service('tenant', "a tenant's read: the rivals in a transaction, pgloom by `withSettings`", {
    operation: 'tenant',
    entrants: withTransactions,
    target: 8,
  }),
  service('tenant-batch', "the same, with the rivals' statements sent in one flight", {
    operation: 'tenantInOneFlight',
    entrants: drivers,
    target: undefined,
  }),
  service('fsync-insert', 'single-row insert, fsync on', { operation: 'insert', fsync: true }),
  service('fsync-update', 'single-row update, fsync on', { operation: 'update', fsync: true }),
  service('pgbouncer', 'point read through PgBouncer', {
    pooler: true,
    entrants: ['pg-pool', ...drivers, 'pgloom-reads'],
    target: undefined,
  }),
]

export const moreWorkloads = [
  ...Object.entries(builders).map(([builder, label]) =>
    workload(`direct-${builder}`, `${label} builder on pgloom, 64 callers`, {
      builder,
      entrants: ['pgloom-execute', 'pgloom-direct'],
      target: 1,
    }),
  ),
  ...['drizzle', 'drizzle-v1'].map((builder) =>
    workload(`prepared-${builder}`, `${builders[builder]} with \`.prepare()\`, 64 callers`, {
      ...through(builder),
      prepared: true,
    }),
  ),
  workload('tracing', 'traced point select, 64 callers', {
    traced: true,
    entrants: ['pg-pool', 'pg', 'pgloom'],
    target: 2,
  }),
  workload('insert', 'single-row insert, 64 callers', {
    operation: 'insert',
    entrants: [...drivers, 'pgloom-all'],
  }),
  workload('far-point-1', 'point select, 1 caller, +1 ms', { callers: 1, delayed: true }),
  workload('far-point-64', 'point select, 64 callers, +1 ms', { delayed: true }),
  workload('far-batch', 'batch of 10 point selects, 1 caller, +1 ms', {
    operation: 'batch',
    callers: 1,
    delayed: true,
  }),
]
