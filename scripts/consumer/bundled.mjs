// Names only what it calls, so that a bundler drops all that it thinks unused.
import { deepStrictEqual } from 'node:assert'
import { integer, pgTable } from 'drizzle-orm/pg-core'
import { Kysely } from 'kysely'
import { createPool } from 'pgloom'
import { drizzle } from 'pgloom/drizzle'
import { PgloomDialect } from 'pgloom/kysely'

const pool = createPool(process.env.DATABASE_URL)
const kysely = new Kysely({ dialect: new PgloomDialect({ pool }) })
const db = drizzle({ client: pool })

deepStrictEqual(await pool.queryOne(kysely.selectFrom('book').select('id')), { id: 1 })
deepStrictEqual(await pool.queryOne(db.select().from(pgTable('book', { key: integer('id') }))), { key: 1 })
await pool.end()
console.log('ok')
