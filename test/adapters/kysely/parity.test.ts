import {
  CamelCasePlugin,
  CompiledQuery,
  DeduplicateJoinsPlugin,
  Kysely,
  ParseJSONResultsPlugin,
  PostgresDialect,
  sql,
} from 'kysely'
import { jsonArrayFrom, jsonBuildObject, jsonObjectFrom } from 'kysely/helpers/postgres'
import pg from 'pg'
import Cursor from 'pg-cursor'
import { createPool } from 'pgloom'
import { PgloomDialect } from 'pgloom/kysely'
import { afterAll, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { collect, hasAbortedError, is029, Migrator, NO_MIGRATIONS, RESET, TABLES } from './library.js'

const databases = [await testDatabase(), await testDatabase()]
const { majorVersion } = databases[0]
const dialects = [
  new PostgresDialect({ pool: new pg.Pool({ connectionString: databases[0].url, max: 4 }), cursor: Cursor }),
  new PgloomDialect({ pool: createPool(databases[1].url, { max: 4 }) }),
]
const sides = dialects.map((dialect, index) => {
  const logged = []
  const log = ({ level, query, isStream }) => void logged.push([level, query.sql, isStream])
  return { db: new Kysely<any>({ dialect, log }), logged, admin: databases[index].admin }
})
await Promise.all(sides.map(({ admin }) => admin(TABLES)))
afterAll(() => Promise.all(sides.map(({ db }) => db.destroy())))

const describeError = ({
  constructor: { name },
  code,
  constraint,
  table,
  column,
  detail,
  position,
  message,
}) => ({
  name,
  message,
  ...(code && { code, constraint, table, column, detail, position }),
})
const failure = (promise) =>
  promise.then(
    () => expect.fail('it should have rejected'),
    (error) => describeError(error),
  )
const names = (db) => db.selectFrom('author').select('first_name').orderBy('id').execute()
const add = (db, first_name) => db.insertInto('author').values({ first_name }).execute()
const setting = async (db, name) => (await sql`show ${sql.raw(name)}`.execute(db)).rows
const books = (db) => db.selectFrom('book').orderBy('book.id')
const migrator = (db, migrations, options = {}) =>
  new Migrator({ db, provider: { getMigrations: async () => migrations }, ...options })
const createsTable = (name) => ({
  up: (db) => db.schema.createTable(name).addColumn('id', 'integer').execute(),
  down: (db) => db.schema.dropTable(name).execute(),
})
const tableNames = async (db) => (await db.introspection.getTables()).map(({ name }) => name)

const reads = {
  'selects every column': (db) => books(db).selectAll().execute(),
  'filters, limits and offsets': (db) =>
    books(db)
      .select('title')
      .where('price', '>', 5)
      .where('id', 'in', [1, 2, 3])
      .limit(2)
      .offset(1)
      .execute(),
  'combines conditions': (db) =>
    books(db)
      .select('id')
      .where((eb) =>
        eb.or([eb('title', 'like', 'A%'), eb.not(eb.between('price', 6, 15)), eb('tags', 'is', null)]),
      )
      .execute(),
  'joins tables': (db) =>
    Promise.all(
      ['innerJoin', 'leftJoin', 'rightJoin', 'fullJoin'].map((join) =>
        books(db)[join]('author as a', 'a.id', 'author_id').select(['title', 'a.first_name']).execute(),
      ),
    ),
  'joins laterally': (db) =>
    db
      .selectFrom('author')
      .leftJoinLateral(
        (eb) => books(eb).select('title').whereRef('author_id', '=', 'author.id').limit(1).as('b'),
        (join) => join.onTrue(),
      )
      .select(['first_name', 'b.title'])
      .orderBy('author.id')
      .execute(),
  'aggregates and groups': (db) =>
    db
      .selectFrom('book')
      .select(({ fn }) => [
        'author_id',
        fn.countAll().as('count'),
        fn.sum('price').as('sum'),
        fn.avg('id').as('average'),
        fn.max('title').filterWhere('price', '<', 15).as('last'),
        fn.agg('array_agg', ['id']).as('ids'),
      ])
      .groupBy('author_id')
      .having((eb) => eb.fn.countAll(), '>', 0)
      .orderBy('author_id')
      .execute(),
  'uses window functions and DISTINCT ON': (db) =>
    db
      .selectFrom('book')
      .distinctOn('author_id')
      .select(({ fn }) =>
        fn
          .count('id')
          .over((over) => over.partitionBy('author_id'))
          .as('siblings'),
      )
      .orderBy('author_id')
      .execute(),
  'uses CASE, casts and coalesce': (db) =>
    db
      .selectFrom('author')
      .select((eb) => [
        eb.case().when('born', '<', 1955).then('early').else('late').end().as('era'),
        eb.cast('born', 'text').as('text'),
        eb.fn.coalesce('born', eb.val(0)).as('year'),
      ])
      .orderBy('id')
      .execute(),
  'uses subqueries, tuples and ANY': (db) =>
    books(db)
      .select('id')
      .where((eb) => eb.exists(eb.selectFrom('author').select('id').whereRef('author.id', '=', 'author_id')))
      .where((eb) => eb(eb.refTuple('id', 'title'), 'in', [eb.tuple(1, 'Alpha'), eb.tuple(2, 'Beta')]))
      .where((eb) => eb('id', '=', eb.fn.any(eb.val([1, 3]))))
      .execute(),
  'runs a recursive CTE': (db) =>
    db
      .withRecursive('n(i)', (qb) =>
        qb
          .selectNoFrom(sql`1`.as('i'))
          .unionAll(qb.selectFrom('n').select(sql`i + 1`.as('i')).where('i', '<', 4)),
      )
      .selectFrom('n')
      .selectAll()
      .execute(),
  'runs set operations': (db) =>
    Promise.all(
      ['union', 'unionAll', 'intersect', 'except'].map((operation) =>
        db
          .selectFrom('author')
          .select('id')
          [operation](db.selectFrom('book').select('author_id'))
          .orderBy('id')
          .execute(),
      ),
    ),
  'nests rows as JSON': (db) =>
    db
      .selectFrom('author')
      .select((eb) => [
        jsonArrayFrom(books(eb).select(['title', 'price']).whereRef('author_id', '=', 'author.id')).as('all'),
        jsonObjectFrom(books(eb).select('tags').whereRef('author_id', '=', 'author.id').limit(1)).as('first'),
        jsonBuildObject({ name: eb.ref('first_name') }).as('built'),
      ])
      .orderBy('id')
      .execute(),
  'uses JSON and array operators': (db) =>
    books(db)
      .select((eb) => eb.ref('details', '->>').key('page_count').as('pages'))
      .where('details', '@>', { page_count: 100 })
      .where('tags', '&&', sql.val(['a', 'z']))
      .execute(),
  'takes the first row, or throws': async (db) => [
    await books(db).select('id').executeTakeFirst(),
    await books(db).select('id').where('id', '=', 0).executeTakeFirst(),
    await failure(books(db).select('id').where('id', '=', 0).executeTakeFirstOrThrow()),
  ],
  'passes and returns the common types': (db) =>
    sql`select ${true}::bool as bool, ${-7}::int2 as small, ${2n ** 62n}::int8 as big, ${0.1}::float8 as float,
      ${'1.50'}::numeric as numeric, ${new Date(1e12)}::timestamptz as instant, ${Buffer.from([0, 255])}::bytea as bytes,
      ${{ a: [1] }}::jsonb as object, ${JSON.stringify([1, 'two'])}::json as list, ${[1, null]}::int[] as ints,
      ${['a"b', 'c,d']}::text[] as texts, ${null}::text as nothing, ${'Zoë 🧵'}::varchar as text, '12:30'::time as time,
      ${'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'}::uuid as uuid, point(1, 2), ${42} as untyped`.execute(db),
  'runs raw SQL and compiled queries': async (db) => [
    await sql`select ${sql.ref('title')} from ${sql.table('book')} where id in (${sql.join([1, 2])}) order by id`.execute(
      db,
    ),
    await db.executeQuery(CompiledQuery.raw('select $1::int + 1 as sum', [1])),
    await db.executeQuery(books(db).select('id').compile()),
    await sql``.execute(db),
  ],
  'applies plugins': async (db) => [
    await db
      .withPlugin(new CamelCasePlugin())
      .selectFrom('book')
      .select(['authorId', 'details'])
      .orderBy('id')
      .execute(),
    await db.selectNoFrom(sql.lit('{"a":1}').as('text')).withPlugin(new ParseJSONResultsPlugin()).execute(),
    await books(db.withSchema('public').withPlugin(new DeduplicateJoinsPlugin()))
      .innerJoin('author', 'author.id', 'author_id')
      .innerJoin('author', 'author.id', 'author_id')
      .select('first_name')
      .execute(),
  ],
  'explains a query': async (db) => [
    await books(db).select('id').where('title', '=', 'Alpha').explain('json', sql`costs false`),
    await db.deleteFrom('book').explain('text', sql`costs false`),
  ],
  'streams in chunks of any size': async (db) => [
    await collect(books(db).selectAll().stream(1)),
    await collect(books(db).select('id').stream(2)),
    await collect(books(db).select('id').stream()),
    await collect(books(db).select('id').where('id', '=', 0).stream()),
  ],
  'leaves a stream early, more often than the pool has connections': async (db) => {
    const firsts = []
    for (let round = 0; round < 6; round++) {
      for await (const row of books(db).select('id').stream(1)) {
        firsts.push(row)
        break
      }
    }
    return firsts
  },
  'reports a failure in the middle of a stream': (db) =>
    failure(collect(db.selectFrom('book').select(sql`1 / (3 - id)`.as('x')).stream(1))),
  'reports a bad statement': async (db) => [
    await failure(db.selectFrom('nowhere').selectAll().execute()),
    await failure(sql`selec 1`.execute(db)),
  ],
  'introspects tables and schemas': async (db) => [
    await db.introspection.getTables(),
    (await db.introspection.getSchemas()).map(({ name }) => name).sort(),
  ],
  'sets isolation levels and access modes': async (db) => {
    const seen = []
    for (const level of ['read uncommitted', 'read committed', 'repeatable read', 'serializable']) {
      for (const mode of ['read only', 'read write']) {
        const transaction = db.transaction().setIsolationLevel(level).setAccessMode(mode)
        await transaction.execute(async (trx) => {
          seen.push(await setting(trx, 'transaction_isolation'), await setting(trx, 'transaction_read_only'))
        })
      }
    }
    return seen
  },
  "overrides a session's read-only default": (db) =>
    db.connection().execute(async (session) => {
      await sql`set default_transaction_read_only = on`.execute(session)
      const readOnly = (trx) => setting(trx, 'transaction_read_only')
      const seen = [
        await session.transaction().execute(readOnly),
        await session.transaction().setAccessMode('read write').execute(readOnly),
      ]
      await sql`reset default_transaction_read_only`.execute(session)
      return seen
    }),
  'refuses a write in a read-only transaction': (db) =>
    failure(
      db
        .transaction()
        .setAccessMode('read only')
        .execute((trx) => add(trx, 'Di')),
    ),
  'runs an empty transaction': (db) => db.transaction().execute(async () => 'done'),
  'locks rows': (db) =>
    db
      .transaction()
      .execute(async (trx) => [
        await books(trx).select('id').where('id', '=', 1).forUpdate().execute(),
        await books(db).select('id').forUpdate().skipLocked().execute(),
        await failure(books(db).select('id').forShare().noWait().execute()),
      ]),
}

const writes = {
  'counts inserted rows': async (db) => [
    await db
      .insertInto('author')
      .values([{ first_name: 'Di' }, { first_name: 'Ed', born: 1 }])
      .execute(),
    await db
      .insertInto('book')
      .columns(['title'])
      .expression(db.selectFrom('author').select('first_name'))
      .execute(),
    await db
      .insertInto('author')
      .values({ first_name: 'Ann' })
      .onConflict((oc) => oc.doNothing())
      .execute(),
  ],
  'returns what it inserted or upserted': async (db) => [
    await db
      .insertInto('book')
      .values({ title: 'D', price: 1.5, tags: ['x'], details: { a: 1 } })
      .returningAll()
      .execute(),
    await db
      .insertInto('author')
      .values({ first_name: 'Ann', born: 1 })
      .onConflict((oc) => oc.column('first_name').doUpdateSet((eb) => ({ born: eb.ref('excluded.born') })))
      .returningAll()
      .execute(),
  ],
  'counts and returns updated and deleted rows': async (db) => [
    await db
      .updateTable('book')
      .set((eb) => ({ price: eb('price', '*', 2) }))
      .where('author_id', '=', 1)
      .execute(),
    await db
      .updateTable('book')
      .from('author')
      .set({ title: 'x' })
      .whereRef('author.id', '=', 'author_id')
      .where('born', '=', 1960)
      .returning('price')
      .execute(),
    await db.updateTable('book').set({ title: 'y' }).where('id', '=', 0).executeTakeFirst(),
    await db
      .deleteFrom('book')
      .using('author')
      .whereRef('author.id', '=', 'author_id')
      .where('born', '=', 1950)
      .execute(),
    await db.deleteFrom('book').returningAll().execute(),
    await sql`update author set born = born`.execute(db),
  ],
  'writes inside a CTE': (db) =>
    db
      .with('gone', (qb) => qb.deleteFrom('book').where('id', '=', 1).returning('title'))
      .selectFrom('gone')
      .selectAll()
      .execute(),
  'streams what a write returns': (db) => collect(db.deleteFrom('book').returning('id').stream(2)),
  'reports each kind of violated constraint': async (db) => [
    await failure(add(db, 'Ann')),
    await failure(add(db, null)),
    await failure(db.insertInto('book').values({ title: 'x', author_id: 99 }).execute()),
    await failure(db.updateTable('book').set({ price: -1 }).where('id', '=', 3).execute()),
  ],
  'commits a transaction, unseen until then': async (db) => [
    await db.transaction().execute(async (trx) => [await add(trx, 'Di'), await names(trx), await names(db)]),
    await names(db),
  ],
  'rolls back when the callback throws or a statement fails': async (db) => [
    await failure(
      db.transaction().execute((trx) => add(trx, 'Di').then(() => Promise.reject(new RangeError('no')))),
    ),
    await failure(db.transaction().execute((trx) => Promise.all([add(trx, 'Ed'), add(trx, 'Ann')]))),
    await names(db),
  ],
  'reports a commit that rolled back': async (db) => {
    const swallow = (trx) => add(trx, 'Di').then(() => add(trx, 'Ann').catch(() => {}))
    const controlled = await db.startTransaction().execute()
    await swallow(controlled)
    const errors = [
      await controlled
        .commit()
        .execute()
        .catch((error) => error),
      await db
        .transaction()
        .execute(swallow)
        .catch((error) => error),
    ]
    return [errors.map((error) => error.constructor), controlled.isRolledBack, await names(db)]
  },
  'reports a deferred constraint at commit': async (db) => {
    const orphan = async (trx) => {
      await sql`set constraints all deferred`.execute(trx)
      await trx.insertInto('book').values({ title: 'x', author_id: 99 }).execute()
    }
    const controlled = await db.startTransaction().execute()
    await orphan(controlled)
    return [
      await failure(controlled.commit().execute()),
      await controlled.rollback().execute(),
      await failure(db.transaction().execute(orphan)),
    ]
  },
  'reports a serialization failure': (db) =>
    failure(
      db
        .transaction()
        .setIsolationLevel('repeatable read')
        .execute(async (trx) => {
          await names(trx)
          await db.updateTable('author').set({ born: 1 }).execute()
          await trx.updateTable('author').set({ born: 2 }).execute()
        }),
    ),
  'commits and rolls back controlled transactions': async (db) => {
    const seen = []
    for (const outcome of ['rollback', 'commit']) {
      const trx = await db.startTransaction().setIsolationLevel('serializable').execute()
      await add(trx, outcome)
      await trx[outcome]().execute()
      seen.push(trx.isCommitted, await failure(names(trx)), await names(db))
    }
    return seen
  },
  'keeps, releases and returns to savepoints, after a failure too': async (db) => {
    const trx = await db.startTransaction().execute()
    const first = await trx.savepoint('first "one"').execute()
    await add(first, 'Di')
    const second = await first.savepoint('second').execute()
    await add(second, 'Ed')
    const seen = [await failure(add(second, 'Ann')), await failure(names(second))]
    await second.rollbackToSavepoint('second').execute()
    await second.releaseSavepoint('first "one"').execute()
    await trx.commit().execute()
    return [...seen, await names(db)]
  },
  'streams inside a transaction': (db) =>
    db.transaction().execute(async (trx) => {
      await add(trx, 'Di')
      return [await collect(trx.selectFrom('author').selectAll().orderBy('id').stream(3)), await names(trx)]
    }),
  'runs a transaction written by hand on one connection': (db) =>
    db.connection().execute(async (session) => {
      await sql`begin`.execute(session)
      await add(session, 'Di')
      const inside = await names(session)
      await sql`rollback`.execute(session)
      return [inside, await names(session)]
    }),
  'builds and alters a schema, and sees each change at once': async (db) => {
    const { schema } = db
    const all = () => db.selectFrom('pet').selectAll().execute()
    await schema.createType('kind').asEnum(['cat', 'dog']).execute()
    await schema
      .createTable('pet')
      .addColumn('id', 'serial', (column) => column.primaryKey())
      .addColumn('kind', sql`kind`, (column) => column.defaultTo('cat'))
      .execute()
    await db.insertInto('pet').values({ kind: 'dog' }).execute()
    const before = await all()
    await schema
      .alterTable('pet')
      .addColumn('legs', 'integer', (column) => column.defaultTo(4))
      .execute()
    await schema.createIndex('by_kind').on('pet').column('kind').execute()
    await schema
      .createView('dogs')
      .as(db.selectFrom('pet').selectAll().where('kind', '=', 'dog'))
      .execute()
    return [before, await all(), await db.introspection.getTables()]
  },
  'migrates up and down, with several statements in one raw query': async (db) => {
    const migrations = migrator(db, {
      a: createsTable('a'),
      b: {
        up: (trx) =>
          sql`create table b (id int); insert into b values (1); insert into b values (2)`.execute(trx),
        down: (trx) => sql`delete from b; drop table b`.execute(trx),
      },
    })
    return [
      await migrations.migrateToLatest(),
      await db.selectFrom('b').selectAll().execute(),
      (await migrations.getMigrations()).map(({ name, executedAt }) => [name, executedAt instanceof Date]),
      await migrations.migrateTo(NO_MIGRATIONS),
      await tableNames(db),
    ]
  },
  'rolls back every migration when one fails': async (db) => {
    const { error, results } = await migrator(db, {
      a: createsTable('a'),
      b: createsTable('book'),
    }).migrateToLatest()
    return [describeError(error), results, await tableNames(db)]
  },
  'migrates without transactions': (db) =>
    migrator(
      db,
      { a: { up: (session) => sql`create index concurrently by_title on book (title)`.execute(session) } },
      { disableTransactions: true },
    ).migrateToLatest(),
}

const merge = (db) =>
  db
    .mergeInto('author')
    .using('book', 'book.id', 'author.id')
    .whenMatchedAnd('book.id', '=', 3)
    .thenDelete()
    .whenMatched()
    .thenUpdateSet({ born: 1 })
if (majorVersion >= 15) writes['counts merged rows'] = (db) => merge(db).execute()
if (majorVersion >= 17) writes['returns merged rows'] = (db) => merge(db).returning('first_name').execute()
if (is029) {
  reads['runs queries under a signal that never fires'] = async (db) => {
    const { signal } = new AbortController()
    const seen = [await collect(books(db).select('id').stream({ chunkSize: 2, signal }))]
    for (const inflightQueryAbortStrategy of ['ignore query', 'cancel query', 'kill session']) {
      seen.push(await books(db).select('id').execute({ signal, inflightQueryAbortStrategy }))
    }
    return seen
  }
  reads['refuses a signal that has fired'] = (db) =>
    failure(
      books(db)
        .select('id')
        .execute({ signal: AbortSignal.abort(new RangeError('stop')) }),
    )
}

if (!hasAbortedError) delete writes['reports a commit that rolled back']

async function compare(run) {
  const [expected, actual] = await Promise.all(
    sides.map(async ({ db, logged }) => {
      logged.length = 0
      return { result: await run(db), logged: logged.map(String).sort() }
    }),
  )
  expect(expected.logged.length > 0 || expected.result.name === 'RangeError').toBe(true)
  expect(actual.result).toStrictEqual(expected.result)
  // Kysely's own driver sees no error in a COMMIT that rolled back until it has been logged.
  const withoutCommitLevel = (entries) =>
    entries.map((entry) => entry.replace(/^\w+,commit,.*/, 'commit')).sort()
  expect(withoutCommitLevel(actual.logged)).toEqual(withoutCommitLevel(expected.logged))
}

test.for(Object.entries(reads))('as on pg, Kysely %s', ([, run]) => compare(run))

test.for(Object.entries(writes))('as on pg, Kysely %s', async ([, run]) => {
  await Promise.all(sides.map(({ admin }) => admin(RESET)))
  await compare(run)
})
