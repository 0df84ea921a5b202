import { PrismaClient } from '@prisma/client'
import { addJobAdhoc, Logger, runMigrations, runOnce } from 'graphile-worker'
import { Kysely } from 'kysely'
import { createPool } from 'pgloom'
import { PgloomDialect } from 'pgloom/kysely'
import { otelTracer } from 'pgloom/otel'
import pg from 'pgloom/pg'
import { PrismaPgloom, transactionOn } from 'pgloom/prisma'
import { printTrace } from './spans.js'

if (!process.env.DATABASE_URL) throw new Error('set DATABASE_URL to an empty database')

// One pool for all three libraries.
const pool = createPool(process.env.DATABASE_URL, { tracer: otelTracer() })
const kysely = new Kysely({ dialect: new PgloomDialect({ pool }) })
const prisma = new PrismaClient({ adapter: new PrismaPgloom(pool) })
const logger = new Logger(() => () => {})

/** graphile-worker's options for a pool or a transaction. It wants listeners for errors on both pool and clients. */
function workerOn(handle) {
  const pgPool = new pg.Pool({ pool: handle })
  pgPool.on('error', console.error).on('connect', (client) => client.on('error', console.error))
  return { pgPool, logger }
}

/** The purchase, its job and the change of stock are stored together or not at all. */
function buy(email, title) {
  return pool.transaction(async (tx) => {
    const purchase = await transactionOn(tx, prisma, (own) => own.purchase.create({ data: { email, title } }))
    await addJobAdhoc(workerOn(tx), 'receipt', purchase)
    await tx.query(
      kysely
        .updateTable('stock')
        .set((eb) => ({ copies: eb('copies', '-', 1) }))
        .where('title', '=', title),
    )
  })
}

try {
  await pool.script(`
    create table if not exists stock (title text primary key, copies int not null check (copies >= 0));
    create table if not exists purchase (id serial primary key, email text not null, title text not null);
    insert into stock values ('Emma', 1) on conflict (title) do update set copies = 1`)
  await runMigrations(workerOn(pool))

  await printTrace('Ann buys the last copy', () => buy('ann@example.com', 'Emma'))
  await buy('bo@example.com', 'Emma').catch((error) => console.log(`\nBo is too late: ${error.constraint}`))

  const receipt = ({ email, title }) => console.log(`Receipt to ${email} for ${title}`)
  await runOnce({ ...workerOn(pool), taskList: { receipt } })
  console.log(`Purchases: ${await prisma.purchase.count()}`)
} finally {
  await pool.end()
}
