// Compiled, not run: once as ESM and once as CommonJS.
import { eq } from 'drizzle-orm'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'
import { Kysely } from 'kysely'
import { createPool, strictNamedArgs } from 'pgloom'
import { drizzle } from 'pgloom/drizzle'
import { PgloomDialect } from 'pgloom/kysely'
import { otelTracer } from 'pgloom/otel'

export * as protocol from 'pgloom/protocol'
export * as replication from 'pgloom/replication'

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare function isExactly<Expected>(): <Actual>(value: Actual) => Same<Actual, Expected>

const pool = createPool(process.env.DATABASE_URL, { tracer: otelTracer() })
const kysely = new Kysely<{ book: { id: number; title: string | null } }>({
  dialect: new PgloomDialect({ pool }),
})
const book = pgTable('book', { id: integer().primaryKey(), title: text() })
const db = drizzle({ client: pool })

export async function inferredRows(): Promise<true[]> {
  const ownKysely = await kysely.selectFrom('book').select('title').execute()
  const ownDrizzle = await db.select({ id: book.id }).from(book)
  const fromKysely = await pool.query(kysely.selectFrom('book').select('title'))
  const fromDrizzle = await pool.query(db.select().from(book).where(eq(book.id, 1)))
  const inserted = await pool.transaction((tx) => tx.queryOne(db.insert(book).values({ id: 1 }).returning()))
  const plain = await pool.queryOne<{ n: number }>('select @n::int as n', strictNamedArgs({ n: 1 }))
  // @ts-expect-error: the column was not selected
  fromKysely.rows[0]?.id
  return [
    isExactly<{ title: string | null }[]>()(ownKysely),
    isExactly<{ id: number }[]>()(ownDrizzle),
    isExactly<{ title: string | null }[]>()(fromKysely.rows),
    isExactly<{ id: number; title: string | null }[]>()(fromDrizzle.rows),
    isExactly<{ id: number; title: string | null }>()(inserted),
    isExactly<{ n: number }>()(plain),
  ]
}
