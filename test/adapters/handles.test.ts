// What a handle brings with it, a tenant's settings or a time limit, reaches every library on it.
import { Kysely, sql } from 'kysely'
import { drizzle } from 'pgloom/drizzle'
import { knex } from 'pgloom/knex'
import { PgloomDialect } from 'pgloom/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { failureOf, testPool } from '../support/handles.js'
import { Migrator } from './kysely/library.js'

const { url, admin } = await testDatabase()
const TENANT = "select current_setting('app.tenant', true) as tenant"

const onKysely = (pool) => new Kysely<any>({ dialect: new PgloomDialect({ pool }) })
const kyselyRows = async (db, text) => (await sql.raw(text).execute(db)).rows

/** For each library, every way in which it runs a text. */
const libraries = {
  Kysely(handle) {
    const db = onKysely(handle)
    return {
      end: () => db.destroy(),
      ways: [
        (text) => kyselyRows(db, text),
        (text) => db.transaction().execute((trx) => kyselyRows(trx, text)),
        (text) => db.connection().execute((session) => kyselyRows(session, text)),
        (text) =>
          db.connection().execute(async (session) => {
            await kyselyRows(session, 'begin')
            return kyselyRows(session, text).finally(() => kyselyRows(session, 'commit'))
          }),
        async (text) => {
          for await (const row of db
            .selectFrom(sql.raw(`(${text})`).as('t'))
            .selectAll()
            .stream())
            return [row]
        },
      ],
    }
  },
  Drizzle(handle) {
    const db = drizzle({ client: handle })
    return {
      end() {},
      ways: [
        async (text) => (await db.execute(text)).rows,
        (text) => db.transaction(async (tx) => (await tx.execute(text)).rows),
        async (text) => (await db.batch([db.execute(text)]))[0].rows,
      ],
    }
  },
  Knex(handle) {
    const db = knex({ pool: handle })
    return {
      end: () => db.destroy(),
      ways: [
        async (text) => (await db.raw(text)).rows,
        (text) => db.transaction(async (trx) => (await trx.raw(text)).rows),
        (text) => db.raw(text).stream().toArray(),
        async (text) => (await db.schema.raw('select 1').raw(text))[1].rows,
      ],
    }
  },
}

describe.for(Object.entries(libraries))('%s', ([, open]) => {
  test("made for each request on a tenant's settings, sees those and leaves none behind", async () => {
    const pool = testPool(url, { max: 2 })
    async function request(tenant) {
      const { ways, end } = open(pool.withSettings({ 'app.tenant': tenant }))
      for (const run of ways) {
        expect(await run(TENANT)).toEqual([{ tenant }])
        expect((await pool.queryOne(TENANT)).tenant).toBeFalsy()
      }
      expect(await ways[0]('begin').catch((error) => (error.cause ?? error).code)).toBe('TRANSACTION_ON_POOL')
      await end()
    }
    await Promise.all(['a', 'b', 'c', 'd', 'e', 'f'].map(request))
    await request('last')
  })

  test("is bound by its pool's timeoutMs", async () => {
    const { ways } = open(testPool(url, { timeoutMs: 300 }))
    const errors = await Promise.all(ways.map((run) => failureOf(run('select pg_sleep(20)'))))
    expect(errors.map((error) => error.code ?? error.cause.code)).toEqual(ways.map(() => 'QUERY_TIMEOUT'))
  })
})

const STEPS = ['create table t (v int)', 'commit', 'create table u ()']
const tablesIn = async (schema) =>
  (
    await admin(
      "select tablename from pg_tables where schemaname = $1 and tablename in ('t', 'u') order by 1",
      [schema],
    )
  ).map(({ tablename }) => tablename)

test("Kysely's Migrator runs under a tenant's settings, a COMMIT of its own included", async () => {
  await admin('create schema one')
  const up = async (trx) => {
    for (const text of STEPS) await kyselyRows(trx, text)
  }
  const db = onKysely(testPool(url).withSettings({ search_path: 'one' }))
  const provider = { getMigrations: async () => ({ a: { up } }) }
  expect(
    (await new Migrator({ db, provider, migrationTableSchema: 'one' }).migrateToLatest()).error,
  ).toBeUndefined()
  expect(await tablesIn('one')).toEqual(['t', 'u'])
})

test.for([false, true])(
  "Knex's searchPath holds for migrations, with disableTransactions %s",
  async (disableTransactions) => {
    const schema = `It's "${disableTransactions}"`
    const pool = testPool(url)
    const db = knex({ pool, searchPath: [schema, 'public'] })
    await db.schema.createSchema(schema)
    const up = async (trx) => {
      for (const text of STEPS) await trx.raw(text)
    }
    const migrationSource = {
      getMigrations: async () => ['a'],
      getMigrationName: String,
      getMigration: async () => ({ up, down: up }),
    }
    await db.migrate.latest({ migrationSource, disableTransactions })
    expect(await tablesIn(schema)).toEqual(['t', 'u'])
    await pool.transaction((tx) => expect(() => knex({ pool: tx, searchPath: 'a' })).toThrow('needs a pool'))
    await db.destroy()
    await expect(pool.query('select 1')).rejects.toMatchObject({ code: 'POOL_ENDED' })
  },
)
