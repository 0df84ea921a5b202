import { CompiledQuery, Kysely, PostgresAdapter, PostgresDialect, sql } from 'kysely'
import pg from 'pg'
import { connect } from 'pgloom'
import { PgloomDialect } from 'pgloom/kysely'
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { failureOf, gate } from '../../support/handles.js'
import { is029, Migrator, open, RESET } from './library.js'

const { url, admin } = await testDatabase()
beforeEach(async () => void (await admin(RESET)))

const add = (db, first_name) => db.insertInto('author').values({ first_name }).execute()
const added = async () =>
  (await admin('select first_name from author where id > 3 order by id')).map((row) => row.first_name)
const run = (db, text) => sql.raw(text).execute(db)

test('the dialect and its adapter are those that libraries look for', () => {
  expect(new PgloomDialect()).toBeInstanceOf(PostgresDialect)
  expect(new PgloomDialect().createAdapter()).toBeInstanceOf(PostgresAdapter)
})

describe.for([
  ['no hooks', {}],
  ['a hook', { onReserveConnection() {} }],
])('a raw BEGIN, with %s', ([, dialect]) => {
  test('is refused on a pool, from the first query on', async () => {
    const { db } = open(url, { pool: { max: 1 }, dialect })
    const attempts = [
      () => run(db, 'begin'),
      () => db.executeQuery(CompiledQuery.raw('START TRANSACTION')),
      () => run(db.withSchema('public'), "begin; insert into author (first_name) values ('Di')"),
      ...(is029 ? [() => sql`begin`.execute(db, { signal: new AbortController().signal })] : []),
    ]
    for (const attempt of attempts) expect((await failureOf(attempt())).code).toBe('TRANSACTION_ON_POOL')
    await run(db, "begin; insert into author (first_name) values ('Ed'); commit")
    await run(db, "do $$ begin insert into author (first_name) values ('Flo'); end $$")
    expect(await added()).toEqual(['Ed', 'Flo'])
  })

  test('works in db.connection(), even when that very query is refused beside it', async () => {
    const { db } = open(url, { dialect })
    const begin = CompiledQuery.raw('begin')
    const inSession = db.connection().execute(async (session) => {
      await session.executeQuery(begin)
      await add(session, 'Di')
      await run(session, 'rollback')
    })
    const [, refusal] = await Promise.all([inSession, failureOf(db.executeQuery(begin))])
    expect(refusal.code).toBe('TRANSACTION_ON_POOL')
    expect(await added()).toEqual([])
  })
})

describe('migrations', () => {
  const onPg = () => {
    const db = new Kysely<any>({
      dialect: new PostgresDialect({ pool: new pg.Pool({ connectionString: url }) }),
    })
    onTestFinished(() => db.destroy())
    return db
  }

  async function migrateTwice(db, statements) {
    await admin(RESET)
    const up = async (trx) => {
      for (const text of statements) await run(trx, text)
    }
    const migrator = new Migrator({
      db,
      provider: { getMigrations: async () => ({ a: { up }, b: { up() {} } }) },
    })
    const codes = [
      (await migrator.migrateToLatest()).error?.code,
      (await migrator.migrateToLatest()).error?.code,
    ]
    return {
      codes,
      done: await admin('select name from kysely_migration'),
      t: await admin("select to_regclass('t')"),
    }
  }

  test.for([
    ['BEGIN and COMMIT', ['begin; create table t (v int); commit'], undefined],
    [
      'a COMMIT before CREATE INDEX CONCURRENTLY',
      ['create table t (v int)', 'commit', 'create index concurrently on t (v)', 'begin'],
      undefined,
    ],
    [
      'a COMMIT before a new enum value',
      [
        "create type e as enum ('a')",
        "alter type e add value 'b'",
        'commit',
        "create table t (v e default 'b')",
      ],
      undefined,
    ],
    ['a failure', ['create table t (v int)', 'select 1 / 0'], '22012'],
    ['a failure after a COMMIT', ['create table t (v int)', 'commit', 'select 1 / 0'], '22012'],
  ])("with %s end as on Kysely's own dialect", async ([, statements, code]) => {
    const expected = await migrateTwice(onPg(), statements)
    expect(expected.codes[0]).toBe(code)
    const { db, pool } = open(url, { pool: { max: 1 } })
    expect(await migrateTwice(db, statements)).toEqual(expected)
    const inSession = (session) =>
      run(session, 'set lock_timeout = 0').then(() => migrateTwice(session, statements))
    expect(await db.connection().execute(inSession)).toEqual(expected)
    const on = (client) => new Kysely({ dialect: new PgloomDialect({ pool: client }) })
    expect(await pool.withConnection((own) => migrateTwice(on(own), statements))).toEqual(expected)
  })

  test('on a pgloom transaction are rolled back with it', async () => {
    const tx = await open(url).pool.begin()
    const db = new Kysely({ dialect: new PgloomDialect({ pool: tx }) })
    const provider = { getMigrations: async () => ({ a: { up: (trx) => add(trx, 'Di') } }) }
    expect((await new Migrator({ db, provider }).migrateToLatest()).results).toMatchObject([
      { status: 'Success' },
    ])
    await tx.rollback()
    expect(await added()).toEqual([])
  })

  test('outside them, a raw COMMIT ends its transaction', async () => {
    const attempt = open(url)
      .db.transaction()
      .execute((trx) => run(trx, 'commit').then(() => add(trx, 'Di')))
    expect((await failureOf(attempt)).code).toBe('TRANSACTION_ENDED')
    expect(await added()).toEqual([])
  })
})

describe.for([
  ['on a pool', (db, body) => body(db)],
  ['in db.connection()', (db, body) => db.connection().execute(body)],
])('a transaction %s', ([, within]) => {
  test.for([
    ['a failed statement', (trx) => add(trx, 'Ann')],
    ['a throw before anything is sent', () => Promise.reject(new Error('no'))],
  ])('keeps none of the writes that were waiting behind %s', async ([, fail]) => {
    await within(open(url).db, async (db) => {
      let writes
      const attempt = db.transaction().execute((trx) => {
        writes = [fail(trx), ...['Di', 'Ed', 'Flo'].map((name) => add(trx, name))]
        return Promise.all(writes)
      })
      await failureOf(attempt)
      await Promise.allSettled(writes)
      await add(db, 'after')
    })
    expect(await added()).toEqual(['after'])
  })

  test('refuses a write that comes after its rollback', async () => {
    await within(open(url).db, async (db) => {
      const leaked = await failureOf(db.transaction().execute((trx) => Promise.reject({ trx })))
      expect((await failureOf(add(leaked.trx, 'Di'))).message).toMatch(/over|rolled back/)
    })
    expect(await added()).toEqual([])
  })

  test('commits the writes that nobody awaited, as one', async () => {
    await within(open(url).db, (db) =>
      db.transaction().execute(async (trx) => {
        for (const name of ['Di', 'Ed', 'Flo']) void add(trx, name)
      }),
    )
    expect(
      await admin(
        'select count(*)::int, count(distinct xmin::text)::int as commits from author where id > 3',
      ),
    ).toEqual([{ count: 3, commits: 1 }])
  })
})

describe('destroy()', () => {
  test.for([
    ['a pool', async () => open(url).pool],
    ['a connection', () => connect(url)],
  ])('on %s waits for a db.connection() callback that has run nothing yet', async ([, make]) => {
    const client = await make()
    const db = new Kysely<any>({ dialect: new PgloomDialect({ pool: client }) })
    const [entered, proceed] = [gate(), gate()]
    const work = db.connection().execute(async (session) => {
      entered.open()
      await proceed
      await add(session, 'Di')
    })
    await entered
    const destroyed = db.destroy()
    await admin('select 1')
    proceed.open()
    await Promise.all([work, destroyed])
    expect(await added()).toEqual(['Di'])
    await expect(client.query('select 1')).rejects.toHaveProperty('code')
  })

  test('gives up on a transaction that nobody ends', async () => {
    const { db } = open(url)
    await add(await db.startTransaction().execute(), 'Di')
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    const destroyed = db.destroy()
    await vi.advanceTimersByTimeAsync(10_001).finally(() => vi.useRealTimers())
    await destroyed
    expect(await added()).toEqual([])
  })
})
