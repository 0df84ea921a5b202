// The point select in each query builder. `run` is how the built query is sent.

export async function kyselyPoint(dialect, run = (query) => query.execute()) {
  const { Kysely } = await import('kysely')
  const db = new Kysely({ dialect })
  const columns = ['id', 'name', 'email', 'created', 'score', 'active', 'token', 'price']
  return (id) => run(db.selectFrom('item').select(columns).where('id', '=', id))
}

/** `drizzle` is a driver's function of that name. Which Drizzle this is depends on the resolve hook. */
export async function drizzlePoint(drizzle, client, { prepared }, run = (query) => query.execute()) {
  const { eq, sql } = await import('drizzle-orm')
  const core = await import('drizzle-orm/pg-core')
  const item = core.pgTable('item', {
    id: core.integer('id').primaryKey(),
    name: core.text('name'),
    email: core.text('email'),
    created: core.timestamp('created', { withTimezone: true }),
    score: core.doublePrecision('score'),
    active: core.boolean('active'),
    token: core.uuid('token'),
    price: core.numeric('price'),
  })
  // Drizzle 1.0 can compile a row mapper, which pays only when the query is kept.
  const db = drizzle(prepared ? { client, jit: true } : { client })
  const select = (id) => db.select().from(item).where(eq(item.id, id))
  if (!prepared) return (id) => run(select(id))
  const statement = select(sql.placeholder('id')).prepare('point')
  return (id) => statement.execute({ id })
}
