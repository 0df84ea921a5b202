import { readdirSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import * as kysely from 'kysely'
import { CamelCasePlugin, Kysely, ParseJSONResultsPlugin, PostgresDialect, sql } from 'kysely'
import pg from 'pg'
import { isQueryRewriter, rewriteQuery } from 'pgloom'
import { PgloomDialect } from 'pgloom/kysely'
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { z } from 'zod'
import { testDatabase } from '../../support/database.js'
import { collect, is029, open, packageName, RESET } from './library.js'

const { url, admin, majorVersion } = await testDatabase()
beforeEach(async () => void (await admin(RESET)))

const camelCase = () => open(url, { plugins: [new CamelCasePlugin()] })
const authors = (db) => db.selectFrom('author').select('firstName').orderBy('id')
const ann = (db) => authors(db).where('id', '=', 1)
const EVERYONE = [{ firstName: 'Ann' }, { firstName: 'Bo' }, { firstName: 'Cy' }]
const authorCount = async () => (await admin('select count(*)::int from author'))[0].count
const merge = (db) =>
  db
    .mergeInto('author')
    .using('book', 'book.id', 'author.id')
    .whenMatchedAnd('book.id', '=', 1)
    .thenUpdateSet({ born: 1 })

/** A plugin that notes its calls, and that needs `transformQuery`'s note to transform a result. */
function notingPlugin() {
  const calls = []
  const kinds = new WeakMap()
  return {
    calls,
    transformQuery({ node, queryId }) {
      calls.push('query')
      kinds.set(queryId, node.kind)
      return node
    },
    async transformResult({ result, queryId }) {
      calls.push(`result ${result.numAffectedRows}`)
      const kind = kinds.get(queryId)
      kinds.delete(queryId)
      return { ...result, rows: result.rows.map((row) => ({ ...row, kind })) }
    },
  }
}

describe.for([
  ['a select', ann],
  ['a select with no table', (db) => db.selectNoFrom(sql.lit('Ann').as('firstName'))],
  [
    'a CTE',
    (db) =>
      db
        .with('someAuthor', () => ann(db))
        .selectFrom('someAuthor')
        .selectAll(),
  ],
  [
    'a set operation',
    (db) =>
      db
        .selectFrom('author')
        .select('firstName')
        .intersect(db.selectNoFrom(sql.lit('Ann').as('x'))),
  ],
  [
    'an insert',
    (db) =>
      db
        .insertInto('author')
        .values({ firstName: 'Ann' })
        .onConflict((oc) => oc.column('firstName').doUpdateSet({ born: 1 }))
        .returning('firstName'),
  ],
  ['an update', (db) => db.updateTable('author').set({ born: 1 }).where('id', '=', 1).returning('firstName')],
  [
    'a delete',
    (db) =>
      db
        .deleteFrom('book')
        .where('id', '=', (eb) => eb.selectFrom('book').select(eb.fn.min('id').as('id')))
        .returning(sql.lit('Ann').as('firstName')),
  ],
  [
    'a raw fragment',
    () => sql`select first_name from author where id = ${1}`.withPlugin(new CamelCasePlugin()),
  ],
  ...(majorVersion >= 17 ? [['a merge', (db) => merge(db).returning('firstName')]] : []),
])('%s', ([, build]) => {
  test('gives its own rows in query, queryOne, batch and stream, and with a schema', async () => {
    await admin("insert into book (title) select 'spare' from generate_series(1, 3)")
    const { pool, db } = camelCase()
    const builder = build(db)
    const row = { firstName: 'Ann' }
    const schema = z.object({ firstName: z.string().toUpperCase() })

    expect(await pool.query(builder)).toMatchObject({ rows: [row], rowCount: 1 })
    expect(await pool.queryOne(builder)).toEqual(row)
    expect((await pool.batch([builder, builder])).map(({ rows }) => rows)).toEqual([[row], [row]])
    expect(await collect(pool.stream(builder))).toEqual([row])
    expect(await pool.queryOne(builder, { schema })).toEqual({ firstName: 'ANN' })
  })
})

test('a write with no RETURNING runs once, and gives no rows and its count', async () => {
  const { pool, db } = camelCase()
  const results = [
    await pool.query(db.insertInto('author').values([{ firstName: 'Di' }, { firstName: 'Ed' }])),
    await pool.query(db.updateTable('author').set((eb) => ({ born: eb('born', '+', 1) }))),
    await pool.query(db.deleteFrom('book').where('id', '>', 1)),
  ]
  expect(results).toMatchObject([2, 5, 2].map((rowCount) => ({ rows: [], rowCount })))
  expect(await admin('select born from author where id = 1')).toEqual([{ born: 1951 }])
})

test.runIf(majorVersion >= 15)('a merge with no RETURNING gives no rows and its count', async () => {
  const { pool, db } = camelCase()
  expect(await pool.query(merge(db))).toMatchObject({ rows: [], rowCount: 1, command: 'MERGE' })
})

test('every schema builder runs, with its plugins', async () => {
  const { pool, db } = camelCase()
  const { schema } = db
  const table = schema.alterTable('newPet')
  await pool.batch([
    schema.createSchema('zoo'),
    schema.createType('kind').asEnum(['cat']),
    ...(is029
      ? [schema.alterType('kind').addValue('dog'), schema.alterType('kind').renameValue('cat', 'lion')]
      : []),
    schema.createTable('pet').addColumn('petId', 'integer'),
    schema.alterTable('pet').renameTo('newPet'),
    table.addColumn('ownerId', 'integer'),
    table.addForeignKeyConstraint('owned', ['ownerId'], 'author', ['id']).onDelete('cascade'),
    table.dropConstraint('owned'),
    schema.createIndex('byOwner').on('newPet').column('ownerId'),
    schema.dropIndex('byOwner'),
    schema.createView('pets').materialized().as(db.selectFrom('newPet').selectAll()),
    schema.refreshMaterializedView('pets'),
    schema.dropView('pets').materialized(),
    schema.dropType('kind'),
    schema.dropSchema('zoo'),
  ])
  expect(await admin('select pet_id, owner_id from new_pet')).toEqual([])
  expect(await pool.query(schema.dropTable('newPet'))).toMatchObject({ rows: [], command: 'DROP' })
})

test('every class of this Kysely that compiles and executes a query is a QueryRewriter', async () => {
  const installed =
    process.env.LOWEST_PEER ?? fileURLToPath(new URL(`../../../node_modules/${packageName}`, import.meta.url))
  const folder = `${installed}/dist/${is029 ? '' : 'esm/'}`
  const unexported = {
    SelectQueryBuilderImpl: kysely.expressionBuilder().selectFrom('t'),
    RawBuilderImpl: sql``,
  }
  const found = new Map()
  for (const file of readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.js'))) {
    for (const body of readFileSync(folder + file, 'utf8')
      .split(/^(?:export )?class /m)
      .slice(1)) {
      if (!/^ {4}compile\(/m.test(body) || !/^ {4}(async )?execute\(/m.test(body)) continue
      const [name] = /^\w+/.exec(body)
      found.set(name, unexported[name] ?? (await import(/* @vite-ignore */ folder + file))[name]?.prototype)
    }
  }
  expect(found.size).toBeGreaterThanOrEqual(22)
  expect([...found].filter(([, prototype]) => !isQueryRewriter(prototype)).map(([name]) => name)).toEqual([])
})

test('the method that makes a builder a query is not enumerable', () => {
  const { enumerable } = Object.getOwnPropertyDescriptor(kysely.InsertQueryBuilder.prototype, rewriteQuery)
  expect(enumerable).toBe(false)
})

describe('plugins', () => {
  test('each is called once for a query and once for its result, from the first query on', async () => {
    const plugin = notingPlugin()
    const { pool, db } = open(url, { plugins: [plugin] })
    const select = db.selectNoFrom(sql.lit(1).as('one'))
    const firstTwo = await Promise.all([
      pool.queryOne(select),
      pool.queryOne(select.limit(1).withPlugin(new CamelCasePlugin())),
    ])
    expect(firstTwo[0].one).toBe(1)
    expect(plugin.calls.splice(0).sort()).toEqual(['query', 'query', 'result undefined', 'result undefined'])

    expect(await pool.queryOne(select)).toEqual({ one: 1, kind: 'SelectQueryNode' })
    await pool.query(db.deleteFrom('book'))
    expect(plugin.calls).toEqual(['query', 'result undefined', 'query', 'result 3'])
  })

  test('concurrent builders each get their own, beside queries that Kysely runs itself', async () => {
    const { pool, db } = open(url, { pool: { max: 2 } })
    const plugins = [new CamelCasePlugin(), new ParseJSONResultsPlugin()]
    const build = (n) => db.selectNoFrom(sql`${`[${n}]`}::text`.as('some_list')).withPlugin(plugins[n % 2])
    const numbers = Array.from({ length: 300 }, (_, n) => n)
    const rows = await Promise.all(
      numbers.map((n) => (n % 3 ? pool.queryOne(build(n)) : build(n).executeTakeFirst())),
    )
    expect(rows).toEqual(numbers.map((n) => (n % 2 ? { some_list: [n] } : { someList: `[${n}]` })))
  })

  test('every chunk of a stream passes through them', async () => {
    const { pool, db } = camelCase()
    const plugin = notingPlugin()
    const builder = authors(db).withPlugin(plugin)
    const rows = await collect(pool.stream(builder, { chunkSize: 1 }))
    expect(rows).toHaveLength(3)
    expect(plugin.calls.filter((call) => call.startsWith('result')).length).toBeGreaterThanOrEqual(3)
    expect(rows).toEqual(await collect(builder.stream(1)))
  })

  test('what one throws rejects the call, and a query that it refused is not sent', async () => {
    const { pool, db } = open(url)
    const error = new Error('refused')
    const refuse = () => {
      throw error
    }
    const insert = db.insertInto('author').values({ first_name: 'Di' })
    await expect(pool.query(insert.withPlugin({ ...notingPlugin(), transformQuery: refuse }))).rejects.toBe(
      error,
    )
    expect(await authorCount()).toBe(3)
    await expect(pool.query(insert.withPlugin({ ...notingPlugin(), transformResult: refuse }))).rejects.toBe(
      error,
    )
  })

  test('one that runs a query of its own does not take the place of the builder', async () => {
    const { pool, db } = open(url)
    let audit
    const auditing = {
      transformQuery({ node }) {
        audit = db.insertInto('author').values({ first_name: 'audit' }).execute()
        return node
      },
      transformResult: async ({ result }) => result,
    }
    await db.selectFrom('book').execute()
    expect(await pool.queryOne(db.selectNoFrom(sql.lit(1).as('one')).withPlugin(auditing))).toEqual({
      one: 1,
    })
    await audit
    expect(await authorCount()).toBe(4)
  })

  test('rows asked for as arrays skip them', async () => {
    const { pool, db } = camelCase()
    expect(await pool.queryOne(ann(db), { rowMode: 'array' })).toEqual(['Ann'])
  })
})

describe('the handle', () => {
  test("a builder runs on the one that it was given to, and takes nothing from its own pool or Kysely's log", async () => {
    const events = []
    const note = (event) => void events.push(event)
    const maker = open(url, {
      plugins: [new CamelCasePlugin()],
      log: note,
      dialect: { onReserveConnection: note },
    })
    const { pool } = open(url)
    expect((await pool.query(authors(maker.db))).rows).toEqual(EVERYONE)
    expect(await collect(pool.stream(authors(maker.db), { chunkSize: 2 }))).toEqual(EVERYONE)
    await expect(pool.query(maker.db.selectFrom('nowhere').selectAll())).rejects.toMatchObject({
      code: '42P01',
    })
    expect(maker.pool.stats().total).toBe(0)
    expect(events).toEqual([])
  })

  test('a Kysely with no pool builds queries, and says so when asked to run one', async () => {
    const db = new Kysely<any>({ dialect: new PgloomDialect(), plugins: [new CamelCasePlugin()] })
    expect((await open(url).pool.query(authors(db))).rows).toEqual(EVERYONE)
    await expect(authors(db).execute()).rejects.toMatchObject({ code: 'NO_CLIENT' })
    await db.destroy()
  })

  test('one transaction mixes builders and text, in the order of the calls, and rolls back as one', async () => {
    const { pool, db } = camelCase()
    const attempt = pool.transaction(async (tx) => {
      const [, , { rows }] = await Promise.all([
        tx.query(db.insertInto('author').values({ firstName: 'Di' })),
        tx.query("update author set first_name = 'Dot' where first_name = 'Di'"),
        tx.query(authors(db).offset(3)),
      ])
      throw rows
    })
    await expect(attempt).rejects.toEqual([{ firstName: 'Dot' }])
    expect(await authorCount()).toBe(3)
  })

  test('a builder of a Kysely transaction runs outside it, and never blocks or logs on it', async () => {
    const errors = []
    const log = ({ error }) => void (error && errors.push(error))
    const { pool, db } = open(url, { plugins: [new CamelCasePlugin()], log })
    await db.transaction().execute(async (trx) => {
      await trx.insertInto('author').values({ firstName: 'Di' }).execute()
      await expect(pool.query(trx.selectFrom('nowhere').selectAll())).rejects.toMatchObject({ code: '42P01' })
      const results = await pool.batch([authors(trx), ann(trx)])
      expect(results.map(({ rows }) => rows)).toEqual([EVERYONE, [EVERYONE[0]]])
      for await (const row of pool.stream(authors(trx), { chunkSize: 1 })) {
        expect(EVERYONE).toContainEqual(row)
        expect(await authors(trx).execute()).toHaveLength(4)
      }
    })
    expect(errors).toEqual([])
  })

  test('a failed builder of db.connection() leaves that session usable', async () => {
    const { pool, db } = camelCase()
    await db.connection().execute(async (session) => {
      await expect(pool.query(session.selectFrom('nowhere').selectAll())).rejects.toMatchObject({
        code: '42P01',
      })
      expect(await authors(session).execute()).toEqual(EVERYONE)
    })
  })

  test('a builder of a destroyed Kysely runs on the handle that it is given to', async () => {
    const { db } = open(url)
    const insert = db.insertInto('author').values({ first_name: 'Di' })
    await db.selectFrom('book').execute()
    await db.destroy()
    await open(url).pool.query(insert)
    expect(await authorCount()).toBe(4)
  })

  test('a builder from a second copy of Kysely is refused with that cause', async () => {
    const other = createRequire(import.meta.url)(is029 ? 'kysely-0.28' : 'kysely')
    const db = new other.Kysely({ dialect: new other.PostgresDialect({}) })
    await expect(open(url).pool.query(db.selectFrom('book'))).rejects.toThrow('second copy')
  })

  test('a builder made on another driver is refused, and runs on neither', async () => {
    const pgPool = new pg.Pool({ connectionString: url })
    onTestFinished(() => pgPool.end())
    const db = new Kysely<any>({ dialect: new PostgresDialect({ pool: pgPool }) })
    const { pool } = open(url)
    const builders = [
      db.selectFrom('author').selectAll(),
      db.insertInto('author').values({ first_name: 'Di' }),
      db.updateTable('author').set({ born: 1 }),
      db.deleteFrom('book'),
      merge(db),
      db.schema.dropTable('book'),
    ]
    for (const builder of builders) {
      await expect(pool.query(builder)).rejects.toMatchObject({ code: 'UNSUPPORTED_BUILDER' })
    }
    expect([pgPool.totalCount, pool.stats().total]).toEqual([0, 0])
    expect(await builders[0].execute()).toHaveLength(3)
  })
})

test('a builder in the place of arguments is refused', async () => {
  const { pool, db } = open(url)
  await expect(pool.query('select 1', db.deleteFrom('book'))).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
  })
})

test('the tracer gets the operation and table, from a builder and through the dialect', async () => {
  const seen = []
  const queryStart = ({ operation, table }) => void seen.push([operation, table])
  const { pool, db } = open(url, { pool: { tracer: { queryStart } } })
  const cases = [
    [
      db.selectFrom('book as b').innerJoin('author', 'author.id', 'author_id').select('title'),
      'SELECT',
      'book',
    ],
    [db.withSchema('public').selectFrom('book').select('id'), 'SELECT', 'public.book'],
    [db.selectFrom(db.selectFrom('book').select('id').as('b')).selectAll(), 'SELECT', undefined],
    [db.insertInto('book').values({ title: 'x' }), 'INSERT', 'book'],
    [db.updateTable('author').set({ born: 1 }), 'UPDATE', 'author'],
    [db.deleteFrom('book').where('id', '=', 0), 'DELETE', 'book'],
    ...(majorVersion >= 15 ? [[merge(db), 'MERGE', 'author']] : []),
  ]
  for (const [builder, ...expected] of cases) {
    await builder.execute()
    await pool.query(builder)
    expect(seen.splice(0)).toEqual([expected, expected])
  }
})
