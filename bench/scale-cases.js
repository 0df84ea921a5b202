// How pgloom's cost grows with size. Each case runs in a process of its own and gives lines for the
// report: `{ title, measured, target, met }`.
import { equal, ok } from 'node:assert/strict'
import { createPool } from 'pgloom'
import * as data from './dataset.js'
import { figure } from './figures.js'
import { cpuMicros, median, peakMegabytes } from './statistics.js'

const BULK_ROWS = 5_000_000
const BULK_LIMIT_MB = 200
/** How much more an item may cost at ten times the size. Quadratic work would give 10. */
const LEVEL = 1.5
const FLAT = 1.1

const openPool = (url) => createPool(url, { max: data.POOL_SIZE })

function growth(title, unit, limit, [smallSize, small], [largeSize, large]) {
  const at = (size, value) => `${figure(value)} ${unit} at ${size.toLocaleString('en')}`
  return {
    title,
    measured: `${at(smallSize, small)}, ${at(largeSize, large)}: ${(large / small).toFixed(2)}×`,
    target: `at most ${limit}×`,
    met: large / small <= limit,
  }
}

/** The median cost of an item, by `clock`, in `run(size / 10)` and in `run(size)`. */
async function costs(size, rounds, clock, run) {
  const sizes = [size / 10, size]
  const samples = [[], []]
  await run(size)
  for (let round = 0; round < rounds; round++) {
    for (const [index, each] of sizes.entries()) {
      // Both do the same work in all, so that both pay for their garbage.
      const before = clock()
      for (let done = 0; done < size; done += each) await run(each)
      samples[index].push((clock() - before) / size)
    }
  }
  return sizes.map((each, index) => [each, median(samples[index])])
}

async function serverMegabytes(pool) {
  const connections = await Promise.all(Array.from({ length: data.POOL_SIZE }, () => pool.acquire()))
  let bytes = 0
  for (const connection of connections) {
    const { sum } = await connection.queryOne('select sum(used_bytes) from pg_backend_memory_contexts')
    bytes += Number(sum)
    connection.release()
  }
  return bytes / 1e6
}

export async function texts(url) {
  const pool = openPool(url)
  const client = []
  const server = []
  let sent = 0
  for (const size of [10_000, 50_000]) {
    const caller = async () => {
      while (sent < size) {
        const id = ++sent
        equal((await pool.queryOne(`${data.POINT} and score < ${id}`, [id])).id, id)
      }
    }
    await Promise.all(Array.from({ length: 16 }, caller))
    server.push([size, await serverMegabytes(pool)])
    globalThis.gc()
    const { heapUsed, external } = process.memoryUsage()
    client.push([size, (heapUsed + external) / 1e6])
  }
  return [
    growth("distinct statement texts: the client's live memory", 'MB', FLAT, ...client),
    growth("distinct statement texts: the backends' memory", 'MB', FLAT, ...server),
  ]
}

export async function waiters(url, rounds) {
  const pool = openPool(url)
  const ways = {
    'waiting callers of `query`': (id) => pool.queryOne(data.POINT, [id]),
    'waiting callers of `withConnection`': (id) =>
      pool.withConnection((own) => own.queryOne(data.POINT, [id])),
  }
  const lines = []
  for (const [title, call] of Object.entries(ways)) {
    const measured = await costs(10_000, rounds, cpuMicros, async (count) => {
      const rows = await Promise.all(Array.from({ length: count }, (_, index) => call(index + 1)))
      ok(rows.every((row, index) => row.id === index + 1))
    })
    lines.push(growth(`${title}: CPU for each`, 'µs', LEVEL, ...measured))
  }
  return lines
}

export async function manyRows(url, rounds) {
  const pool = openPool(url)
  const measured = await costs(data.ITEM_COUNT, rounds * 4, cpuMicros, async (count) => {
    const { rows } = await pool.query(data.RANGE, [count])
    data.checkItem(rows[count - 1], count)
  })
  return [growth('rows in one result: CPU for each', 'µs', LEVEL, ...measured)]
}

export async function largeValue(url, rounds) {
  const pool = openPool(url)
  const bytes = Buffer.alloc(200e6, 'pgloom')
  const ways = {
    'reading text': async (size) =>
      (await pool.queryOne("select repeat(repeat('x', 1000), $1) as value", [size / 1000])).value.length,
    'sending bytea and reading it back': async (size) => {
      const { value } = await pool.queryOne('select $1::bytea as value', [bytes.subarray(0, size)])
      ok(value.equals(bytes.subarray(0, size)))
      return value.length
    },
  }
  const lines = []
  for (const [title, transfer] of Object.entries(ways)) {
    const run = async (megabytes) => equal(await transfer(megabytes * 1e6), megabytes * 1e6)
    const measured = await costs(200, Math.min(rounds, 3), () => performance.now(), run)
    lines.push(growth(`megabytes in one value, ${title}: time for each`, 'ms', LEVEL, ...measured))
  }
  return lines
}

/** A case for `move(pool)`, which moves the rows and gives their count. */
const bulk = (method, move) => async (url) => {
  const start = performance.now()
  equal(await move(openPool(url)), BULK_ROWS)
  const rate = (BULK_ROWS / (performance.now() - start)) * 1000
  const peak = peakMegabytes()
  return [
    {
      title: `5 million rows through \`${method}\``,
      measured: `${figure(peak)} MB resident at the peak, ${figure(rate)} rows/s`,
      target: `under ${BULK_LIMIT_MB} MB`,
      met: peak < BULK_LIMIT_MB,
    },
  ]
}

/** The item table, over and over. */
const BULK_SELECT = `select item.* from generate_series(1, ${BULK_ROWS / data.ITEM_COUNT}), item`

export const stream = bulk('stream', async (pool) => {
  let count = 0
  for await (const row of pool.stream(BULK_SELECT)) if (++count % 10_007 === 0) data.checkItem(row, row.id)
  return count
})

export const copyFrom = bulk('copyFrom', async (pool) => {
  function* events() {
    for (let id = 0; id < BULK_ROWS; id++) yield data.event(id)
  }
  return pool.copyFrom('event', data.EVENT_COLUMNS, events())
})

export const copyOut = bulk('copyOut', async (pool) => {
  let lines = 0
  for await (const chunk of pool.copyOut(`copy (${BULK_SELECT}) to stdout`)) {
    for (let at = chunk.indexOf(10); at !== -1; at = chunk.indexOf(10, at + 1)) lines++
  }
  return lines
})
