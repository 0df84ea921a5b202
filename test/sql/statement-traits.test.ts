import fc from 'fast-check'
import pg from 'pg'
import { expect, test } from 'vitest'
import { safeFunctions, syntaxWords } from '../../src/sql/known-words.js'
import { analyze } from '../../src/sql/statement-traits.js'
import { testDatabase } from '../support/database.js'

const { url, admin, majorVersion } = await testDatabase()

test.each([
  'select 1',
  ' /* a */ SELECT * FROM book WHERE id = $1; -- b',
  '(select 1) union all (select 2) order by (1) limit (1)',
  'values (1), (2)',
  'table book',
  `select 'delete from t; for update', "insert", t.update, 1 as into, $$pg_sleep(1)$$ from t`,
  String.raw`select E'\'; begin'`,
  'select count(*) filter (where a in (1, 2)), rank() over (partition by (a) order by (b)) from t',
  'select percentile_cont(0.5) within group (order by a) from t group by grouping sets ((a), rollup (b))',
  'select a::numeric(10, 2), b::public.vector(3), cast(c as character varying(9)), d::character varying(3)',
  'select * from generate_series(1, 3) g(i), unnest($1) with ordinality u(a, n), (values (1)) as "v"("x")',
  'select * from t x(a, b) left join (select 1) y on (true) join (select 2) z using (a) where b not like (c)',
  'with recursive a(n) as (select 1), "b"("m") as not materialized (select 2), c(o) as (select 3) table a',
  'select distinct on (a) lower(b), substring(c from 1 for 2), d at time zone ($1) from t fetch first (1) row only',
  'select "id", (select coalesce(json_agg(agg), \'[]\') from (select "name" from "pet") as agg) as "pets" from "p"',
  'select "a"."id" from "a" left join lateral (select coalesce(json_agg(json_build_array("b"."id")), \'[]\'::json) as "data" from "b") "x" on true',
  'select (address).city, exists (select 1), array(select 1), row(1), a = any($1), now() from pg_class',
])('%s is a plain read', (sql) => {
  expect(analyze(sql)).toMatchObject({
    plainRead: true,
    plainWrite: false,
    preparable: true,
    statementCount: 1,
  })
})

test.each([
  'insert into t (a, b) values ($1, lower($2)) on conflict (a) do update set (b) = row(1) returning (a)',
  'insert into "s"."t" ("a") select a from u',
  'insert into t as x (a) values (1)',
  'update t set (a, b) = (1, 2)',
  'delete from t using u where t.a = u.a',
  'merge into t using u on (t.a = u.a) when not matched then insert (a) values (u.a)',
  'with gone as (delete from t returning *) select * from gone',
  'with a as (select 1) insert into t table a',
  'select * from t for update',
  'select * from t for no key update skip locked',
  'select * from (select * from t FOR /**/ SHARE) x',
  'select * from t for key share',
])('%s is a plain write', (sql) => {
  expect(analyze(sql)).toMatchObject({ plainRead: false, plainWrite: true, preparable: true })
})

test.each([
  '',
  'select 1; select 2',
  'show search_path',
  'explain analyze select 1',
  'set role x',
  'select 1 into t',
  'select 1. into t',
  'select t.as into u from t',
  'select (1) insert into t',
  'with a as (select 1) select * into t from a',
  'select pg_advisory_lock(1)',
  'select pg_sleep /* a */ (1)',
  "select set_config('a.b', 'c', false)",
  'select mine(1)',
  'select "lower"(a)',
  'select app.lower(a)',
  'select app.select(a)',
  'select filter(1)',
  'select join(1)',
  'select 2 * mine(1)',
  'select distinct on (a) mine(b) from t',
  'select (1) operator(app.+) 2',
  'select a from t order by mine(a)',
  'select a is distinct from not mine(a)',
  'select a at time zone mine(b)',
  'select * from t, lateral mine(1)',
  'select * from t join mine(1) on true',
  'select * from t, mine(1) as (a int)',
  'select * from rows from (mine(1))',
  'with a as (select 1) select 1, mine(1)',
  'with a as (select 1) select * from mine(1) as (x int), mine(2) as (y int)',
  'with a as (select 1) (select 1) order by (1), mine(1)',
  'select (1::int8).pg_advisory_lock',
  'select lastval()',
  "select currval('s')",
  "select nextval('s')",
  "select current_setting('role')",
  'select pg_backend_pid()',
  'select current_user',
  'select * from pg_temp.t',
  'select * from "pg_temp_3".t',
  String.raw`select * from U&"pg\005ftemp".t`,
  "select 'pg_temp.t'::regclass",
  'table pg_prepared_statements',
  "update pg_settings set setting = 'x' where name = 'application_name'",
  'insert into t values (mine(1))',
  'delete from t where current of c',
  'delete from t returning with (old as o) mine(o)',
  String.raw`select 'a\'', pg_sleep(1) --'`,
  "select 'open",
])('%j shares with nothing', (sql) => {
  expect(analyze(sql)).toMatchObject({ plainRead: false, plainWrite: false })
})

test('no word taken for syntax can name a function', async () => {
  const rows = await admin("select word from pg_get_keywords() where catcode in ('R', 'C')")
  const reserved = new Set(rows.map(({ word }) => word))
  expect([...syntaxWords].filter((word) => !reserved.has(word))).toEqual([])
})

test.runIf(majorVersion >= 18)('every safe function is built in, and few are volatile', async () => {
  const rows = await admin(
    `select name, (select bool_or(provolatile = 'v') from pg_proc where proname = name) as volatile
     from unnest($1::text[]) name where name not in (select word from pg_get_keywords()) order by 1`,
    [[...safeFunctions]],
  )
  expect(rows.filter((row) => row.volatile !== false).map(({ name }) => name)).toEqual([
    'clock_timestamp',
    'gen_random_uuid',
    'uuidv4',
    'uuidv7',
  ])
})

test('no keyword before it hides a call that the server would make', async () => {
  const keywords = (await admin('select word from pg_get_keywords()')).map(({ word }) => word)
  const texts = keywords
    .flatMap((word) => [
      `select ${word} mine(1)`,
      `select 1 ${word} mine(1)`,
      `select * from ${word} mine(1)`,
      `select 1 is distinct from ${word} mine(1)`,
      `select ${word} (1) mine(1)`,
      `select * from (select 1) a ${word} mine(1)`,
    ])
    .filter((sql) => analyze(sql).plainRead)
  await admin(`create function state_of(sql text) returns text language plpgsql as
    $$ begin execute sql; return 'ok'; exception when others then return sqlerrm; end $$`)
  const calls = "select sql from unnest($1::text[]) sql where state_of(sql) like 'function mine(%'"
  expect(await admin(calls, [[...texts, 'select mine(1)']])).toEqual([{ sql: 'select mine(1)' }])
})

test.each([
  ['', 0],
  [' ; -- a\n ;/* ; */', 0],
  ['select 1;;select 2;', 2],
  ['do $x$ begin perform 1; end $x$; select 1', 2],
  ['create rule r as on insert to t do (select 1; select 2); select 3', 2],
  [
    'create function f() returns int begin atomic select case when true then 1 end; select 2 end; end; end',
    2,
  ],
  ['create or replace procedure p() begin atomic end; select 1', 2],
  ['create view v as select begin atomic from t; select 1; end', 3],
])('%j has %i statements', (sql, statementCount) => {
  expect(analyze(sql).statementCount).toBe(statementCount)
})

test.each([
  ['start transaction read only', true],
  ['select 1; release a', true],
  ["prepare transaction 'a'", true],
  ["commit prepared 'a'", true],
  ['prepare transaction as select 1', false],
  ['do $$ begin commit; end $$', false],
  ['create procedure p() begin atomic select 1; end', false],
])('whether %j controls a transaction is %s', (sql, expected) => {
  expect(analyze(sql).transactionControl).toBe(expected)
})

test('opensTransaction agrees with the server on any script that runs', async () => {
  const client = new pg.Client(url)
  await client.connect()
  let status = ''
  client.connection.on('readyForQuery', (message) => {
    status = message.status
  })
  const statement = fc.constantFrom(
    ...['begin', 'START TRANSACTION', 'commit', 'end work', 'rollback', 'abort', 'select 1'],
    ...['commit and chain', 'rollback transaction and no chain', 'savepoint chain; rollback work to chain'],
  )
  let compared = 0
  for (const statements of fc.sample(fc.array(statement, { minLength: 1, maxLength: 5 }), {
    seed: 4,
    numRuns: 200,
  })) {
    const sql = statements.join('; ')
    if (await client.query(sql).catch(() => false)) {
      expect(analyze(sql).opensTransaction, sql).toBe(status === 'T')
      compared++
    }
    await client.query('rollback')
  }
  await client.end()
  expect(compared).toBeGreaterThan(50)
})

test.each([
  ['copy t (a, b) from stdin with (format csv)', 'in'],
  ['select 1; COPY s.to FROM STDOUT', 'in'],
  ['copy (select a from stdin) to stdout', 'out'],
  ["copy (select a from stdin) to '/tmp/a'", undefined],
  ["copy t from program 'cat'", undefined],
  ['select copy from stdin', undefined],
])('the COPY direction of %j is %s', (sql, direction) => {
  expect(analyze(sql).copy).toBe(direction)
})
