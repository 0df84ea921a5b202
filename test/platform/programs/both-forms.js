// Loads the built package by `import` and by `require`, and hands what each form makes to the other.
// Prints the checks that fail, and how many copies of the core it had.
import { deepStrictEqual, equal, ok, rejects } from 'node:assert/strict'
import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)
const url = process.argv[2]
const canRequireEsm = process.features.require_module
const forms = { import: (name) => import(name), require: async (name) => require(name) }

const checks = {
  async errors({ pool, other }) {
    await rejects(pool.query('select 1/0'), (error) => error instanceof other.DatabaseError)
    await rejects(pool.queryOne('select where false'), (error) => error instanceof other.PgloomError)
    await rejects(pool.query('select 1/0'), (error) => !(error instanceof other.PgloomError))
    await rejects(
      pool.query('select 1/0'),
      (error) => !(error instanceof class extends other.DatabaseError {}),
    )
  },
  async json({ pool, other }) {
    deepStrictEqual(await pool.queryOne('select $1::jsonb as v', [other.json('dark')]), { v: 'dark' })
    deepStrictEqual(await pool.queryOne('select $1::jsonb as v', [{ a: other.json([1]) }]), { v: { a: [1] } })
  },
  async namedArgs({ pool, other }) {
    deepStrictEqual(await pool.queryOne('select @n::int as n', other.strictNamedArgs({ n: 1 })), { n: 1 })
  },
  async fragments({ pool, own, other }) {
    const query = own.sql`select ${other.sql`${1}::int`} as ${other.sql.raw('n')}`
    deepStrictEqual(await pool.queryOne(query), { n: 1 })
  },
  async prepareAll({ own, other }) {
    const pool = own.createPool(url, {
      afterConnect: (connection) => other.prepareAll(connection, ['select 1']),
    })
    await pool.query('select 1').finally(() => pool.end())
  },
  async kysely({ pool, load }) {
    // Kysely 0.29 is an ES module only, so both forms of the adapter extend the same classes.
    const from = canRequireEsm ? load : forms.import
    const [{ Kysely, CamelCasePlugin, sql }, { PgloomDialect }] = [
      await from('kysely'),
      await from('pgloom/kysely'),
    ]
    const db = new Kysely({ dialect: new PgloomDialect({ pool }), plugins: [new CamelCasePlugin()] })
    const query = db.selectNoFrom(sql.lit(1).as('someValue'))
    deepStrictEqual(
      [await query.executeTakeFirst(), await pool.queryOne(query)],
      [{ someValue: 1 }, { someValue: 1 }],
    )
  },
  async drizzle({ pool, load }) {
    const [{ sql }, { drizzle }] = [await load('drizzle-orm'), await load('pgloom/drizzle')]
    const query = () => drizzle({ client: pool }).select({ n: sql`1` }).from(sql`(select) as one_row`)
    deepStrictEqual([await query(), (await pool.query(query())).rows], [[{ n: 1 }], [{ n: 1 }]])
  },
  async knex({ pool, load }) {
    const db = (await load('pgloom/knex')).knex({ pool })
    const query = () => db.select(db.raw('?::int as n', [1]))
    deepStrictEqual([await query(), (await pool.query(query())).rows], [[{ n: 1 }], [{ n: 1 }]])
  },
  async prisma({ pool, load }) {
    const adapter = await new (await load('pgloom/prisma')).PrismaPgloom(pool).connect()
    deepStrictEqual((await adapter.queryRaw({ sql: 'select 1', args: [], argTypes: [] })).rows, [[1]])
  },
  async pg({ pool, load }) {
    const { default: pg, Pool } = await load('pgloom/pg')
    equal(pg.Pool, Pool)
    const wrapped = new Pool({ pool })
    deepStrictEqual((await wrapped.query('select 1 as n')).rows, [{ n: 1 }])
    for (const form of Object.values(forms)) {
      const { DatabaseError } = await form('pgloom/pg')
      await rejects(wrapped.query('select 1/0'), (error) => error instanceof DatabaseError)
    }
    await wrapped.end()
  },
}

const failures = []
for (const [ownForm, otherForm] of [
  ['import', 'require'],
  ['require', 'import'],
]) {
  const [own, other] = [await forms[ownForm]('pgloom'), await forms[otherForm]('pgloom')]
  const pool = own.createPool(url)
  for (const [name, check] of Object.entries(checks)) {
    await check({ pool, own, other, load: forms[otherForm] }).catch((error) =>
      failures.push(`${name}, on a pool from ${ownForm}: ${error.message}`),
    )
  }
  await pool.end()
}
ok(!canRequireEsm || require('pgloom/pg') === (await import('pgloom/pg')).default)
const copies = new Set([require('pgloom').connect, (await import('pgloom')).connect]).size
console.log(JSON.stringify({ copies, failures }))
