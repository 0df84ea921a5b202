// Imports the adapters for their effect alone. The builders come from another dialect and driver.
import 'pgloom/drizzle'
import 'pgloom/kysely'
import { ok } from 'node:assert'
import { integer, pgTable } from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/pg-proxy'
import { DummyDriver, Kysely, PostgresAdapter, PostgresQueryCompiler } from 'kysely'
import { isQueryRewriter } from 'pgloom'

const kysely = new Kysely({
  dialect: {
    createAdapter: () => new PostgresAdapter(),
    createDriver: () => new DummyDriver(),
    createQueryCompiler: () => new PostgresQueryCompiler(),
  },
})
const db = drizzle(async () => ({ rows: [] }))

ok(isQueryRewriter(kysely.selectFrom('book').select('id')))
ok(isQueryRewriter(db.select().from(pgTable('book', { id: integer() }))))
console.log('ok')
