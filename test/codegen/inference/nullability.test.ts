import fc from 'fast-check'
import pg from 'pg'
import { connect } from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { Inspector } from '../../../src/codegen/inference/inspector.js'
import { parseNodeList } from '../../../src/codegen/inference/node-tree.js'
import { testDatabase } from '../../support/database.js'

const { url, admin, majorVersion } = await testDatabase()
await admin(`
  create table a (id int primary key, t text not null, n int);
  create table b (id int primary key, t text not null, n int);
  insert into a values (1, 'x', null), (2, 'y', 2);
  insert into b values (2, 'z', null), (3, 'w', 3);
  create view plain as select id, t, n from a;
  create view outer_view as select a.id, b.t from a left join b using (id) order by 1 limit 9;
  create view view_of_view with (security_barrier) as select * from outer_view;
  create materialized view stored as select * from outer_view;

  create table moment (at timestamptz not null);
  insert into moment values (now()), ('infinity'), ('-infinity');

  create domain required as int not null;
  create table with_domain (d required);
  insert into with_domain values ((select d from with_domain));

  create table parent (id int not null, kept int not null);
  create table child () inherits (parent);
  create table parted (id int not null) partition by list (id);
  create table part partition of parted default;
  insert into parted values (1);
  create foreign data wrapper nothing;
  create server nowhere foreign data wrapper nothing;
  create foreign table remote (id int not null) server nowhere;
  create table half_remote (id int not null) partition by list (id);
  create foreign table remote_part partition of half_remote for values in (1) server nowhere;

  create view triggered as select id, t from a;
  create function blank() returns trigger language plpgsql as $$ begin new.t = null; return new; end $$;
  create trigger blank instead of insert or update on triggered for each row execute function blank();
  create table ruled (id int not null, n int not null);
  create rule redirect as on insert to ruled do instead insert into b values (new.id, 'r') returning b.id, b.n;
  create table logged (id int not null, n int);
  create rule log as on insert to logged do also insert into b values (new.id, 'l');

  create function lower(int) returns int language sql strict as 'select null::int';
  create function checked(int) returns bool language plpgsql as $$ begin return (select true where $1 > 0); end $$;
  create domain positive as int check (checked(value));
`)
if (majorVersion < 18) await admin('alter table child alter id drop not null')
else {
  await admin('alter table parent alter id drop not null; alter table parent add not null id no inherit')
  await admin(
    'create table late (id int); insert into late values (null); alter table late add not null id not valid',
  )
}
await admin('insert into child values (null, 1)')

const inspector = await Inspector.open((options) => connect(url, options))
const oracle = new pg.Client(url)
await oracle.connect()
afterAll(() => Promise.all([inspector.connection.end(), oracle.end()]))

/** `!` for each column that is proven non-null, and `?` for each other. */
async function proven(sql, nullableParameters = []) {
  const { fields, nonNull } = await inspector.inspect(sql, new Set(nullableParameters))
  return fields.map((_, index) => (nonNull[index] ? '!' : '?')).join('')
}

/** The same, for what the real rows show. */
async function observed(sql) {
  await oracle.query('begin')
  const { fields, rows } = await oracle
    .query({ text: sql, rowMode: 'array' })
    .finally(() => oracle.query('rollback'))
  return fields.map((_, index) => (rows.some((row) => row[index] === null) ? '?' : '!')).join('')
}

// Each column here is either proven non-null or really holds a null.
const exact = [
  ['select * from a', '!!?'],
  ["select 1, 'a', null, true, -1.5, null::int, current_date, now()", '!!?!!?!!'],
  ['select a.*, b.n from a join b on a.id < b.id order by b.t', '!!??'],
  ['select a.id, b.id, a::text, b::text from a left join b using (id) order by b.id limit 5', '!?!?'],
  ['select id, a.id, b.id from a right join b using (id)', '!?!'],
  ['select a.id, b.id from a full join b using (id)', '??'],
  ['select j.id, j.t from (a left join (select id, t as u from b) s using (id)) j', '!!'],
  ['select x.id, b.id, c.id from a x left join (b join b c on true) on x.id = b.id', '!??'],
  ['select s.one, coalesce(s.one, 0) from a left join (select 1 as one, id from b) s using (id)', '?!'],
  ['select l.* from a left join b using (id), lateral (select a.t, b.t) l', '!?'],
  ['select l.id from a left join lateral (select a.id where false) l on true', '?'],
  ['select * from plain', '!!?'],
  ['select * from view_of_view order by t', '!?'],
  ['select t from stored', '?'],
  [
    'with c as (select a.id, b.t from a left join b using (id)) select * from (select * from c limit 5) s',
    '!?',
  ],
  ['with c as (select id from a) select * from c, (with c as (select n from a) select * from c) d', '!?'],
  ['with ":c {" as (select id as ":x )", n as "<>" from a) select * from ":c {"', '!?'],
  ['select id, id, n from a union all select id, n, id from b order by 1', '!??'],
  ['select n from a intersect select id from b', '!'],
  ['select id, n from a except select n, id from b', '!?'],
  ['values (1, 1), (2, null)', '!?'],
  [
    `with recursive r (i, x, y, z) as (select 1, 1, 1, 1 union all select i + 1, y, z, null::int from r where i < 5)
     select * from r`,
    '!???',
  ],
  ['select count(*), count(n), sum(id), max(t), array_agg(id) from a where false', '!!???'],
  [
    'select t, count(*), sum(id), max(n), array_agg(n), min(id) filter (where false) from a group by t',
    '!!!?!?',
  ],
  ["select id, t, coalesce(t, 'all'), count(*), grouping(id) from a group by rollup (id, t)", '??!!!'],
  ['select coalesce(n, 0), coalesce(n, 0) + 1, count(*) from a group by cube (coalesce(n, 0))', '??!'],
  ["select 'k'::text as k, count(*) from a group by grouping sets ((k), ())", '?!'],
  ['select max(id) from a where false group by grouping sets ((t), ())', '?'],
  ['select id, (select a.id) from a where id is not null group by rollup (id)', '??'],
  [
    'select row_number() over (), lag(id) over (), sum(id) over (rows between 2 preceding and 1 preceding) from a',
    '!??',
  ],
  [
    'select exists (select), array(select n from a), (select id from b where false), (select count(*) from b)',
    '!!?!',
  ],
  ['select (select count(*) from b having false), (select count(*) from b offset 1)', '??'],
  ['select (select max(a.id) from b limit 1) from a where false', '?'],
  [
    'select case when id = 1 then t end, case id when 1 then t else t end, nullif(id, 1), greatest(n, id) from a',
    '?!?!',
  ],
  [
    "select id + 1, id + n, t || '!', n is null, n > 0 and true, upper(t), id::text, id::int8, t::varchar(9) from a",
    '!?!!?!!!!',
  ],
  [
    "select lower(1), lower('empty'::int4range), 'infinity'::timestamp::time, '{}'::jsonb -> 'a', (array[1])[2]",
    '?????',
  ],
  [
    "select concat(n), concat(variadic null::text[]), path '((0,0),(1,1))' + path '((0,0),(1,1))' from a",
    '!??',
  ],
  ['select n from a where n is not null and id > 0', '!'],
  ['select n from a where n is not null or id > 0', '?'],
  ['select b.n from a left join b on b.n is not null and a.id = b.id', '?'],
  ["select n from a where n = 2 and t like 'y'", '!'],
  ['select a.n, b.id from a left join b using (id) where a.n::int8 + 1 > 0 and b.t in (a.t, b.t)', '!!'],
  ['select a.n, b.n from a join b on a.n = b.id', '!?'],
  ['select a.n from b left join (a join b c on a.n = c.id) on a.id = b.id', '?'],
  ['select n from a where n = 2 or n in (select id from b) or (n > 9) is true', '!'],
  ['select n from a where n = 2 or id = 1', '?'],
  ['select n from a where not (n = 5 and id = 5)', '?'],
  ["select n from a where n <> all ('{}') and n not in (select 1 where false)", '?'],
  ['select n from a where coalesce(n, 2) = 2 and n is distinct from 5 and (n = 5) is not true', '?'],
  ["select n from a where array[2] || n <> '{}' and concat(n) <> 'x'", '?'],
  [
    "select id in (1, 2), id in (2, null), n in (1, 2), id not in (id, 3), t::varchar in ('x', 'y') from a",
    '!??!!',
  ],
  [
    "select id = any (array[1, id]), id = any (array[2, n]), id = any ('{1}'), id = any ('{2,NULL}') from a",
    '!?!?',
  ],
  [
    "select id = any (null::int[]), id = any (array[[2], [n]]), t::varchar = any (array['x'::varchar]) from a",
    '??!',
  ],
  ['select id in (select id from b), id in (select n from b), n > all (select id from b) from a', '!??'],
  ['select (id, t) in (select id, t from b), (id, id) in (select id, n from b) from a', '!?'],
  [
    'select t || id, id || t, t || n, array[id] || n, null::int[] || array[id], null::int[] || null::int[] from a',
    '!!?!!?',
  ],
  [
    "select substring(t from 9 for 1), substr(t, 2), substring(t from 'q'), substring(t similar 'q' escape '#') from a",
    '!!??',
  ],
  [
    "select to_char(id, ''), to_char(1.5, '9'), to_char(now(), 'YYYY'), to_char(now(), ''), to_char(n, '9') from a",
    '!!!??',
  ],
  ["select to_char(current_date, 'YY'), to_char(date_trunc('day', now() at time zone 'UTC'), 'DD')", '!!'],
  [
    "select to_char(at, 'YYYY'), to_char(at::date, 'YYYY'), to_char(at at time zone 'UTC', 'YY') from moment",
    '???',
  ],
  [
    "select at at time zone 'UTC', at::timestamp at time zone interval '1h', at at time zone null::text from moment",
    '!!?',
  ],
  [
    'select extract(epoch from at), extract(year from at), extract(month from at), extract(month from now()) from moment',
    '!!?!',
  ],
  ['select l.* from a, lateral (select a.id, count(*) from b group by rollup (a.id)) l', '?!'],
  ['select l.* from a, lateral (select a.id + 1 from b group by cube (a.id + 1, b.t)) l', '?'],
  ['select * from generate_series(1, 2) g, unnest(array[null::int]) with ordinality u', '!?!'],
  ['select generate_series(1, 1), generate_series(1, 1) + generate_series(1, 2)', '??'],
  ['select * from rows from (generate_series(1, 0), unnest(array[null::int]))', '??'],
  ['select d from with_domain', '?'],
  ['select * from parent', '?!'],
  ['select * from only parent', '!!'],
  ['select * from parted', '!'],
  ["insert into a values (9, 'q') on conflict (id) do update set n = 1 returning *", '!!?'],
  ['update a set n = null where n is not null returning id, n', '!?'],
  ['update plain set n = null returning t, n', '!?'],
  ['update a set n = 1 from outer_view v where v.id = a.id returning a.t, v.t', '!?'],
  ['update parent set kept = 2 returning *', '?!'],
  ['with gone as (delete from a returning id, n) select * from gone', '!?'],
  ["insert into triggered values (9, 'q') returning t", '?'],
  ["update triggered set t = 'q' returning t", '?'],
  ['insert into ruled values (9, 9) returning *', '!?'],
  ['insert into logged values (9) returning *', '!?'],
  ["select '{1}'::positive[], null", '!?'],
  [
    17,
    'merge into a using b on a.id = b.id when matched then delete returning a.id, b.t, merge_action()',
    '!!!',
  ],
  [
    17,
    'merge into a using b on a.id = b.id when not matched by source then delete returning a.id, b.t',
    '!?',
  ],
  [
    17,
    "merge into a using b on a.id = b.id when not matched then insert values (b.id, 'm') returning a.id, b.t",
    '!!',
  ],
  [18, 'select id from late', '?'],
  [
    18,
    "insert into a values (9, 'q') returning old.id, new.id, (select count(*) + old.id), old::text",
    '?!??',
  ],
  [18, 'delete from plain returning old.id, new.id', '!?'],
  [18, "update a set t = 'q' returning old.t, new.t", '!!'],
  [
    18,
    'merge into a using b on a.id = b.id when matched then delete when not matched then insert values (b.id, b.t) returning old.id, new.id, a.id',
    '??!',
  ],
]

test.each(
  exact.filter(([first]) => typeof first === 'string' || first <= majorVersion).map((row) => row.slice(-2)),
)('%s has the nullability %s', async (sql, expected) => {
  expect({ proven: await proven(sql), observed: await observed(sql) }).toEqual({
    proven: expected,
    observed: expected,
  })
})

test.each([
  'select id from remote',
  'select id from half_remote',
  'insert into half_remote values (1) returning id',
])('a foreign table’s NOT NULL proves nothing in %s', async (sql) => {
  expect(await proven(sql)).toBe('?')
})

test('an argument is non-null unless it is marked nullable', async () => {
  expect(await proven('select $1::int, $2::int, $1 + $2, coalesce($2, $1)', [2])).toBe('!??!')
})

test('a filter proves its column even with a nullable argument, and an array argument may hold nulls', async () => {
  expect(await proven('select n, id = any ($2) from a where n = $1', [1])).toBe('!?')
})

test('a utility statement’s columns are nullable', async () => {
  expect([await proven('show all'), await proven('explain select 1')]).toEqual(['???', '?'])
})

test('an ordinary role gets the same proofs', async () => {
  const role = `reader_${process.pid}`
  await admin(`create role ${role} login password 'pw'`)
  const ordinary = await Inspector.open((options) => connect(url, { ...options, user: role, password: 'pw' }))
  const { nonNull } = await ordinary.inspect('select * from plain', new Set())
  await ordinary.connection.end()
  await admin(`drop role ${role}`)
  expect(nonNull).toEqual([true, true, false])
})

test.each(['', '({QUERY :a', '({QUERY {X}})', '({QUERY :a })', '({QUERY}) x'])(
  'the broken tree %j gives no query',
  (text) => {
    expect(parseNodeList(text)).toEqual([])
  },
)

test('no column of a random query is proven non-null and then null', async () => {
  const expression = (columns) => {
    const column = fc.constantFrom(...columns, '1')
    const forms = [
      'X',
      'X',
      'X',
      'X + Y',
      'coalesce(X, Y)',
      'nullif(X, Y)',
      'case when X > 1 then X else Y end',
      'least(X, Y)',
    ]
    return fc
      .tuple(fc.constantFrom(...forms), column, column)
      .map(([form, x, y]) => form.replaceAll('X', x).replaceAll('Y', y))
  }
  const fill = (forms, parts) =>
    fc
      .tuple(fc.constantFrom(...forms), fc.record(parts))
      .map(([form, values]) => form.replace(/<(\w+)>/g, (_, name) => values[name]))
  const queryOfDepth = (depth) => {
    if (depth === 0) {
      return fc.constantFrom(
        'select id p, n q from a',
        'select id p, id q from b',
        'select id p, 1 q from a where false',
      )
    }
    const inner = queryOfDepth(depth - 1)
    const [one, two] = [expression(['l.p', 'l.q']), expression(['l.p', 'l.q', 'r.p', 'r.q'])]
    return fill(
      [
        'select <c> p, <d> q from (<l>) l <join> join (<r>) r on l.p = r.p',
        'select p, <c> q from (<l>) l <join> join (<r>) r using (p) order by 2 limit 9',
        'with l as (<l>) select <c> p, <d> q from l left join lateral (select <a> p, q from (<r>) i where i.p = l.p) r on true',
        '(<l>) <setOperation> (<r>)',
        'select <a> p, <b> q from (<l>) l where l.q is not null',
        'select <a> p, <b> q from (<l>) l where <b> > 0 or <a> in (1, <b>)',
        'select r.p, r.q from (<l>) l, lateral (select l.p, count(*)::int q from b group by rollup (l.p)) r',
        'select <c> p, <d> q from (<l>) l <join> join (<r>) r on l.p = r.p where <c> > 0',
        'select <a> p, max(<b>) q from (<l>) l group by 1',
        'select <a> p, count(*)::int q from (<l>) l group by rollup (1)',
        'select <a> p, <b> q from (<l>) l group by cube (l.p, l.q)',
        'select <a> p, (select coalesce(min(r.p), l.q) from (<r>) r) q from (<l>) l',
        'with recursive l (p, q, i) as (select *, 0 from (<l>) s union all select <a>, <b>, i + 1 from l where i < 2) select p, q from l',
      ],
      {
        ...{ l: inner, r: inner, a: one, b: one, c: two, d: two },
        join: fc.constantFrom('inner', 'left', 'right', 'full'),
        setOperation: fc.constantFrom('union', 'union all', 'intersect', 'except'),
      },
    )
  }
  await oracle.query('set jit = off')
  const counts = { '!!': 0, '??': 0, '?!': 0 }
  for (const sql of fc.sample(fc.oneof(queryOfDepth(1), queryOfDepth(2), queryOfDepth(3)), {
    seed: 8,
    numRuns: 120,
  })) {
    const [claims, facts] = [await proven(sql), await observed(sql)]
    for (const index of [0, 1]) {
      expect(claims[index] + facts[index], sql).not.toBe('!?')
      counts[claims[index] + facts[index]]++
    }
  }
  expect(Math.min(counts['!!'], counts['??'])).toBeGreaterThan(30)
})
