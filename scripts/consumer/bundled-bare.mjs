// Imports the adapters for their effect alone. The builders come from instances that cannot run them.
import 'pgloom/drizzle'
import 'pgloom/kysely'
import { deepStrictEqual, ok } from 'node:assert'
import { integer, pgTable } from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/pg-proxy'
import { DummyDriver, Kysely, PostgresAdapter, PostgresQueryCompiler } from 'kysely'
import { createPool, isQueryRewriter } from 'pgloom'

const kysely = new Kysely({
  dialect: {
    createAdapter: () => new PostgresAdapter(),
    createDriver: () => new DummyDriver(),
    createQueryCompiler: () => new PostgresQueryCompiler(),
  },
})
const db = drizzle(async () => ({ rows: [] }))
const pool = createPool(process.env.DATABASE_URL)

deepStrictEqual(await pool.queryOne(kysely.selectFrom('book').select('id')), { id: 1 })
ok(isQueryRewriter(db.select().from(pgTable('book', { id: integer() }))))
await pool.end()
console.log('ok')
