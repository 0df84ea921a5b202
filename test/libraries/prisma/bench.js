// Prisma on pgloom against Prisma on @prisma/adapter-pg, each with 10 connections.
// node bench.js [--seconds 1] [--rounds 5]
import { parseArgs } from 'node:util'
import { createPool, onPg, onPgloom, SCHEMA, startServer } from './database.js'

const { values } = parseArgs({
  options: { seconds: { type: 'string', default: '1' }, rounds: { type: 'string', default: '5' } },
})
const [seconds, rounds] = [Number(values.seconds), Number(values.rounds)]
const AUTHORS = 1000
const anyId = () => 1 + Math.floor(Math.random() * AUTHORS)

// findFirst, because Prisma merges concurrent findUnique calls into one statement.
const point = (db) => db.book.findFirst({ where: { id: anyId() } })
const workloads = [
  ['point read', 1, point],
  ['point read', 64, point],
  [
    'read with a relation',
    64,
    (db) => db.author.findFirst({ where: { id: anyId() }, include: { books: true } }),
  ],
  ['100 rows', 8, (db) => db.book.findMany({ where: { id: { gte: anyId() } }, take: 100 })],
  ['update', 64, (db) => db.author.update({ where: { id: anyId() }, data: { born: anyId() } })],
  [
    'transaction of two',
    8,
    (db) =>
      db.$transaction(async (tx) =>
        tx.author.update({ where: { id: (await point(tx)).authorId }, data: { born: anyId() } }),
      ),
  ],
]

async function rate(db, callers, call) {
  const start = performance.now()
  let count = 0
  async function caller() {
    for (; performance.now() < start + seconds * 1000; count++) await call(db)
  }
  await Promise.all(Array.from({ length: callers }, caller))
  return (count * 1000) / (performance.now() - start)
}

const median = (rates) => rates.toSorted((a, b) => a - b)[rates.length >> 1]

const server = await startServer()
const pool = createPool(server.url, { max: 10 })
const entrants = [onPg({ connectionString: server.url, max: 10 }), onPgloom(pool)]
try {
  await pool.script(`${SCHEMA};
    insert into "Author" (name) select n from generate_series(3, ${AUTHORS}) n;
    insert into "Book" (title, price, "authorId") select 'Book ' || n, n / 4.0, 1 + n % ${AUTHORS} from generate_series(1, ${AUTHORS * 3}) n;
    analyze`)
  console.log(
    '| workload | callers | adapter-pg, calls/s | pgloom, calls/s | ratio |\n| --- | --: | --: | --: | --: |',
  )
  for (const [name, callers, call] of workloads) {
    const rates = [[], []]
    // The first round only warms up, and the two take turns at going first.
    for (let round = 0; round <= rounds; round++) {
      for (const index of round % 2 ? [0, 1] : [1, 0]) {
        const measured = await rate(entrants[index], callers, call)
        if (round > 0) rates[index].push(measured)
      }
    }
    const [theirs, ours] = rates.map(median)
    console.log(
      `| ${name} | ${callers} | ${theirs.toFixed(0)} | ${ours.toFixed(0)} | ${(ours / theirs).toFixed(2)}× |`,
    )
  }
} finally {
  await Promise.all([entrants[0].$disconnect(), pool.end()])
  await server.remove()
}
