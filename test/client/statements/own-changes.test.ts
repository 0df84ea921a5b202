// Each program runs on node-postgres, and on pgloom with its statement cold and hot. The clock stands still, so no
// change can count merely because a second has passed.
import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { heat, stopClock, testConnection, testPool, times } from '../../support/handles.js'

const { url, admin, name: database } = await testDatabase()
const [member, guest] = [`${database}_member`, `${database}_guest`]
await admin(`create role ${member}; create role ${guest}`)

const SET_UP = `set client_min_messages = warning; drop schema if exists home, other, ${member} cascade;
  create schema home create table item (v int);
  create schema other create table item (v text);
  create schema authorization ${member} create table item (v text);
  grant usage on schema home, other to ${member}; grant all on all tables in schema home, other to public;
  create procedure home.widen() language sql as 'alter table home.item alter v type text'`
const OPTIONS = { options: '-c search_path="$user",home' }

/** Its result shows which table it reached, and with which type for its parameter. */
const STORE = ['insert into item values ($1) returning v::text, tableoid::regclass::text as into', ['007']]
const QUALIFIED = ['select count(*) > -1 as seen from home.item where v::text = $1', ['7']]
/** Stands for the statement under test, run until it is hot. */
const HEAT = Symbol('heat')

const programs = {
  'a temporary table that hides another': [
    STORE,
    ['create temp table other_temp ()', HEAT, 'create temp table item (v text)'],
  ],
  'SELECT INTO': [STORE, ['create temp table other_temp ()', HEAT, "select ''::text as v into temp item"]],
  'CREATE TABLE AS under EXPLAIN': [
    STORE,
    [HEAT, "explain analyze create temp table item as select ''::text as v"],
  ],
  ALTER: [STORE, [HEAT, 'alter table item alter v type text']],
  'DROP and CREATE': [STORE, [HEAT, 'drop table item', 'create table item (v text)']],
  DO: [STORE, [HEAT, 'do $$ begin alter table item alter v type text; end $$']],
  CALL: [STORE, [HEAT, 'call widen()']],
  'DISCARD TEMP': [
    STORE,
    ['set search_path = other', 'create temp table item (v int)', HEAT, 'discard temp'],
  ],
  'DISCARD ALL': [STORE, ['set search_path = other', HEAT, 'discard all']],
  'ON COMMIT DROP': [
    STORE,
    ['set search_path = other', 'begin', 'create temp table item (v int) on commit drop', HEAT, 'commit'],
  ],
  'a rollback of DDL': [
    STORE,
    ['set search_path = other', 'begin', 'alter table item alter v type int using 0', HEAT, 'rollback'],
  ],
  'a rollback to a savepoint': [
    STORE,
    ['set search_path = other', 'begin', 'savepoint s', 'set search_path = home', HEAT, 'rollback to s'],
  ],
  'COMMIT AND CHAIN': [
    STORE,
    [
      'set search_path = other',
      'begin',
      'set local search_path = home',
      HEAT,
      'commit and chain',
      'select 1',
    ],
  ],
  'SET search_path': [STORE, [HEAT, 'set search_path = other']],
  'SET SCHEMA': [STORE, [HEAT, "set schema 'other'"]],
  'RESET ALL': [STORE, ['set search_path = other', HEAT, 'reset all']],
  'an UPDATE of pg_settings': [
    STORE,
    [HEAT, "update pg_settings set setting = 'other' where name = 'search_path'"],
  ],
  'set_config of a computed name': [STORE, [HEAT, "select set_config('search' || '_path', 'other', false)"]],
  'SET ROLE, for "$user"': [STORE, [HEAT, `set role ${member}`]],
  'SET SESSION AUTHORIZATION': [STORE, [HEAT, `set session authorization ${member}`]],
  'a role with no USAGE': [
    QUALIFIED,
    [`set role ${member}`, HEAT, `select set_config('role', '${guest}', false)`],
  ],
  'a local role with no USAGE': [QUALIFIED, [HEAT, 'begin', `set local role ${guest}`]],
  REVOKE: [
    QUALIFIED,
    [
      `set role ${member}`,
      HEAT,
      'reset role',
      `revoke usage on schema home from ${member}`,
      `set role ${member}`,
    ],
  ],
}

const outcomeOf = (promise) =>
  promise.then(
    ({ rows }) => rows,
    (error) => error.code,
  )

async function run(db, statement, steps, warm) {
  await admin(SET_UP)
  for (const step of steps) await (step === HEAT ? warm(() => db.query(...statement)) : db.query(step))
  const outcome = await outcomeOf(db.query(...statement))
  await db.end()
  return outcome
}

async function onPg(statement, steps) {
  const client = new pg.Client({ connectionString: url, ...OPTIONS })
  await client.connect()
  onTestFinished(() => client.end())
  return run(client, statement, steps, (call) => call())
}

describe.each(Object.entries(programs))('%s counts at once', (_, [statement, steps]) => {
  test('for a cold statement, a hot one, and between the items of a batch', async () => {
    stopClock()
    const expected = await onPg(statement, steps)
    expect(await run(await testConnection(url, OPTIONS), statement, steps, () => {})).toEqual(expected)
    expect(await run(await testConnection(url, OPTIONS), statement, steps, heat)).toEqual(expected)

    const changes = steps.slice(steps.indexOf(HEAT) + 1)
    if (changes.some((step) => /^(begin|commit|rollback|discard all)/.test(step))) return
    await admin(SET_UP)
    const connection = await testConnection(url, OPTIONS)
    for (const step of steps.slice(0, steps.indexOf(HEAT))) await connection.query(step)
    await heat(() => connection.query(...statement))
    expect(
      await outcomeOf(connection.batch([...changes, statement]).then((results) => results.at(-1))),
    ).toEqual(expected)
  })
})

test('a planner setting makes a cached statement plan again', async () => {
  stopClock()
  await admin(
    `${SET_UP}; create index on home.item (v); insert into home.item values (2), (1); analyze home.item`,
  )
  const connection = await testConnection(url, OPTIONS)
  // A sequential scan gives the rows as they were stored, and an index scan in order.
  const read = async () => (await connection.query('select v from item where v > 0')).rows.map(({ v }) => v)
  expect(await heat(read)).toEqual([2, 1])
  await connection.script('begin; set local enable_seqscan = off; set local enable_bitmapscan = off')
  expect(await heat(read)).toEqual([1, 2])
  await connection.query('commit')
  expect(await read()).toEqual([2, 1])
})

test.each([
  ['a statement', (pool) => pool.query('do $$ begin alter table item alter v type text; end $$')],
  ['a transaction', (pool) => pool.transaction((tx) => tx.query('call widen()'))],
])("DDL in %s holds on all of the pool's connections", async (_, migrate) => {
  stopClock()
  await admin(SET_UP)
  const pool = testPool(url, { ...OPTIONS, max: 3 })
  const storeOnEach = () => times(3, () => pool.withConnection((connection) => connection.queryOne(...STORE)))
  await heat(storeOnEach)
  await migrate(pool)
  expect(await storeOnEach()).toEqual(new Array(3).fill({ v: '007', into: 'item' }))
})

test("a batch's later items are parsed under the role that an earlier one sets", async () => {
  await admin(`${SET_UP}; create table other.list (items int[]); grant all on other.list to ${member}`)
  const connection = await testConnection(url)
  await connection.query(`set role ${guest}`)
  const results = await connection.batch([
    ["select set_config('role', $1, true)", [member]],
    ['insert into other.list values ($1) returning items', [[1, 2]]],
  ])
  expect(results[1].rows).toEqual([{ items: [1, 2] }])
})
