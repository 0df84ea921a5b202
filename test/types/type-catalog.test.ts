import { connect, createPool } from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { valueShape } from '../../src/types/codec-for.js'
import { TypeCatalog } from '../../src/types/type-catalog.js'
import { resolveTypes } from '../../src/types/type-options.js'
import { testDatabase } from '../support/database.js'
import { connectBothWays } from './every-path.js'

const { url, admin } = await testDatabase()
const { cached, both, value } = await connectBothWays(url)
const pool = createPool(url, { max: 1, types: { range: 'object', composite: 'object' } })
afterAll(() => pool.end())

const objects = { composite: 'object', range: 'object' } as const

/** Makes fresh types. `sql` selects arrays of them, and takes `args`. */
function freshTypes(prefix) {
  const span = { lower: 1.5, upper: null, lowerInclusive: true, upperInclusive: false, empty: false }
  const row = { e: ['a'], d: [1], c: [{ n: 2, e: 'a' }], r: [span] }
  return {
    create: `create type ${prefix}_e as enum ('a'); create domain ${prefix}_d as int4;
      create type ${prefix}_c as (n ${prefix}_d, e ${prefix}_e); create type ${prefix}_r as range (subtype = float8)`,
    sql: `select ${Object.keys(row).map((key, index) => `$${index + 1}::${prefix}_${key}[] as ${key}`)}`,
    args: Object.values(row),
    row,
  }
}

const firstOf = async (rows) => {
  for await (const row of rows) return row
}

test.each([
  ['query', (db, sql, args) => db.queryOne(sql, args)],
  ['stream', (db, sql, args) => firstOf(db.stream(sql, args))],
  ['batch', async (db, sql, args) => (await db.batch(['select 1', [sql, args]]))[1].rows[0]],
])('types made after connecting, or in an open transaction, can first be met in a %s', async (name, run) => {
  await pool.query('select 1')
  const later = freshTypes(`later_${name}`)
  await admin(later.create)
  expect(await run(pool, later.sql, later.args)).toEqual(later.row)
  const own = freshTypes(`own_${name}`)
  await pool.transaction(async (tx) => {
    await tx.script(own.create)
    expect(await run(tx, own.sql, own.args)).toEqual(own.row)
  })
})

test('a script decodes the types that it makes', async () => {
  const results = await pool.script("create type inline as enum ('a'); select array['a'::inline] as v")
  expect(results[1].rows).toEqual([{ v: ['a'] }])
})

test('a type that is gone by the time it is looked up comes as text', async () => {
  const results = await pool.script(
    "create type brief as enum ('a'); select 'a'::brief as v; drop type brief",
  )
  expect(results[1].rows).toEqual([{ v: 'a' }])
})

test('concurrent queries that meet a new type all get it right', async () => {
  const { create, sql, args, row } = freshTypes('crowd')
  await admin(create)
  const rows = await Promise.all(
    Array.from({ length: 20 }, (_, n) => pool.queryOne(`${sql} -- ${n % 3}`, args)),
  )
  expect(rows).toEqual(Array(20).fill(row))
})

test('a type newer than a repeatable-read snapshot is right or an error, and is right afterwards', async () => {
  const { create, sql, args, row } = freshTypes('unseen')
  const connection = await connect(url)
  await connection.transaction(
    async (tx) => {
      await tx.query('select 1')
      await admin(`${create}; create domain "Odd.name" as jsonb not null`)
      const plain = 'select $1::unseen_e[] as e, $2::unseen_d[] as d, $3::"Odd.name" as j'
      expect(await tx.queryOne(plain, [['a'], [1], [2]])).toEqual({ e: ['a'], d: [1], j: [2] })
      await expect(tx.query("select '(1,a)'::unseen_c", [], { types: objects })).rejects.toThrow(/snapshot/)
    },
    { isolation: 'repeatable read' },
  )
  expect(await connection.queryOne("select '(1,a)'::unseen_c as c", [], { types: objects })).toEqual({
    c: { n: 1, e: 'a' },
  })
  expect(await connection.queryOne(sql, args, { types: objects })).toEqual(row)
  await connection.end()
})

test("a table's row is a composite without its dropped columns, and its field names are plain data", async () => {
  await admin(`create table odd (gone int, __proto__ jsonb, "a""b" text); alter table odd drop gone;
    insert into odd values ('{"polluted": 1}', ''); create type nothing as (); create type single as (a text)`)
  expect(await value('odd from odd')).toBe('("{""polluted"": 1}","")')
  const odd = await value('odd from odd', undefined, objects)
  expect(Object.entries(odd)).toEqual([
    ['__proto__', { polluted: 1 }],
    ['a"b', ''],
  ])
  expect(odd.polluted).toBeUndefined()
  expect(await value('$1::odd = odd from odd', [odd])).toBe(true)
  expect(await value('$1::odd::text', [{}])).toBe('(,)')
  expect(await value('row()::nothing', undefined, objects)).toEqual({})
  expect(await value('row(null)::single', undefined, objects)).toEqual({ a: null })
})

test('a composite that this connection alters is seen at once', async () => {
  for (const [index, connection] of both.entries()) {
    const read = () => connection.queryOne(`select '(1)'::own${index} as v`, [], { types: objects })
    await connection.query(`create type own${index} as (a int)`)
    expect(await read()).toEqual({ v: { a: 1 } })
    await connection.query(`alter type own${index} rename attribute a to b`)
    expect(await read()).toEqual({ v: { b: 1 } })
  }
})

test('a composite that gains a field elsewhere is read with it at once', async () => {
  await admin('create table growing (a int); insert into growing values (1)')
  const read = () => cached.queryOne('select growing from growing', [], { types: objects })
  expect(await read()).toEqual({ growing: { a: 1 } })
  await admin('alter table growing add b int default 2')
  expect(await read()).toEqual({ growing: { a: 1, b: 2 } })
})

test('a composite argument follows a field that was added elsewhere', async () => {
  await admin('create type widening as (a int)')
  const send = (argument) => cached.queryOne('select $1::widening::text as v', [argument])
  expect(await send({ a: 1 })).toEqual({ v: '(1)' })
  await admin('alter type widening add attribute b int')
  expect(await send({ a: 1 })).toEqual({ v: '(1,)' })
  await admin('alter type widening add attribute c int')
  expect(await send({ c: 3 })).toEqual({ v: '(,,3)' })
})

test("a user's type is not mistaken for the built-in type of the same name", async () => {
  await admin("create schema mine; create type mine.int4 as enum ('one'); create domain mine.boxes as box")
  expect(await value("array['one'::mine.int4]")).toEqual(['one'])
  expect(await value('$1::mine.boxes[]', [['(1,1),(0,0)', '(2,2),(0,0)']])).toEqual([
    '(1,1),(0,0)',
    '(2,2),(0,0)',
  ])
})

test('the shape of a type follows the options, down through everything inside it', async () => {
  await admin(`create type level as enum ('low', 'high'); create domain big as int8;
    create type shaped as (levels level[], big big, spans datemultirange, at point, host inet)`)
  const [{ oid }] = await admin("select 'shaped'::regtype::oid")
  const catalog = new TypeCatalog()
  const asText = { codecs: { json: 'text', oid: 'text' } } as const
  await catalog.load(
    [oid],
    async (sql) => (await cached.query<string[]>(sql, [], { rowMode: 'array', types: asText })).rows,
  )
  const shapeWith = (options) =>
    valueShape(oid, { catalog, types: resolveTypes(options), settings: new Map() })

  expect(shapeWith({})).toEqual({ kind: 'string' })
  const shape: any = shapeWith({ ...objects, int8: 'bigint', codecs: { inet: { decode: String } } })
  const coordinate = { shape: { kind: 'number', integer: false }, nullable: false }
  expect(Object.fromEntries(shape.fields.map(({ name, shape }) => [name, shape]))).toEqual({
    levels: { kind: 'array', element: { kind: 'enum', labels: ['low', 'high'] } },
    big: { kind: 'bigint' },
    spans: { kind: 'multirange', bound: { kind: 'date' } },
    at: {
      kind: 'object',
      fields: [
        { name: 'x', ...coordinate },
        { name: 'y', ...coordinate },
      ],
    },
    host: { kind: 'custom', typeName: 'inet' },
  })
})
