// The three uses. The app's entry points load the libraries, each in its own way, and hand them in.
const { deepStrictEqual, rejects } = require('node:assert')

module.exports = async function uses({
  pgloom,
  kyselyAdapter,
  drizzleAdapter,
  otelAdapter,
  kysely,
  orm,
  pgCore,
}) {
  const pool = pgloom.createPool(process.env.DATABASE_URL, { tracer: otelAdapter.otelTracer() })
  const book = pgCore.pgTable('book', { id: pgCore.integer(), fullTitle: pgCore.text('full_title') })
  const ky = new kysely.Kysely({ dialect: new kyselyAdapter.PgloomDialect({ pool }) })
  const db = drizzleAdapter.drizzle({ client: pool })
  const fromKysely = () => ky.selectFrom('book').selectAll().withPlugin(new kysely.CamelCasePlugin())
  const fromDrizzle = () => db.select().from(book).where(orm.gt(book.id, 0))
  const expected = [{ id: 1, fullTitle: 'Emma' }]

  try {
    deepStrictEqual(await fromKysely().execute(), expected)
    deepStrictEqual(await fromDrizzle(), expected)
    deepStrictEqual((await pool.query(fromKysely())).rows, expected)
    deepStrictEqual((await pool.query(fromDrizzle())).rows, expected)

    const mixed = pool.transaction(async (tx) => {
      await tx.query(ky.insertInto('book').values({ id: 2, full_title: 'Persuasion' }))
      await tx.query(db.insert(book).values({ id: 3, fullTitle: 'Sanditon' }))
      deepStrictEqual(await tx.queryOne('select count(*)::int from book'), { count: 3 })
      await tx.query('select 1 / @zero', pgloom.strictNamedArgs({ zero: 0 }))
    })
    await rejects(mixed, (error) => error instanceof pgloom.DatabaseError && error.code === '22012')
    deepStrictEqual(await fromDrizzle(), expected)
  } finally {
    await pool.end()
  }
  console.log('ok')
}
