// What programs are made of. A topic has statements to run often, and changes that alter what those mean.
import { TENANTS } from './schema.js'

/** Column types that cast to each other silently, and values that they store differently or refuse. */
export const FAMILIES = [
  {
    types: ['int', 'bigint', 'text', 'numeric', 'float8', 'real'],
    values: ['00501', '007', 300, 7, 16_777_217, null, '00501', 300, 1.5, '1.50'],
  },
  {
    types: ['date', 'timestamp', 'timestamptz', 'text'],
    values: ['2024-01-02 10:30:00', '2024-01-02', '2024-01-02 23:30:00-05', '01/02/2024', null],
  },
  { types: ['state', 'text', 'varchar(4)'], values: ['open', 'shut', 'open', 'shut', null, 'ajar'] },
]

/**
 * The topics for one program.
 *
 * Each of `statements` is `[text, makeArguments, commutes]`, where the last says that runs at the same time
 * give the same in any order. Each of `changes` takes the place's `{ local, inBlock }` and gives a list of
 * `[text, args]`. With `local` it leaves nothing on the session after the transaction.
 */
export function topics(random, family) {
  const { pick } = random
  const id = () => 1 + random(4)
  const type = () => pick(family.types)
  const value = () => pick(family.values)
  const none = () => []
  const read = (text, makeArguments = none) => [text, makeArguments, true]

  /** Runs DDL under its own command tag, or under that of DO or CALL. */
  const ddl =
    (...makeTexts) =>
    () =>
      makeTexts.map((makeText) => {
        const text = makeText()
        return pick([[text], [text], [`do $do$ begin ${text}; end $do$`], ['call public.run($1)', [text]]])
      })

  const setting =
    (name, values) =>
    ({ local, inBlock }) => {
      const chosen = pick(values)
      const isLocal = local || (inBlock && random(2) === 0)
      const ways = [
        [`set ${isLocal ? 'local ' : ''}${name} ${name === 'role' ? '' : 'to '}${chosen}`],
        [`select set_config('${name}', $1, ${isLocal})`, [chosen.replaceAll("'", '')]],
        ['select set_config($1, $2, $3)', [name, chosen.replaceAll("'", ''), isLocal]],
      ]
      return [!local && random(6) === 0 ? [`reset ${name}`] : pick(ways)]
    }
  const onSession =
    (...texts) =>
    ({ local, inBlock }) =>
      local ? [] : [[pick(texts.filter((text) => !(inBlock && text === 'discard all')))]]

  const item = [
    ['insert into item (id, v) values ($1, $2)', () => [id(), value()], true],
    ['insert into item (id, v) values ($1, $2) returning *', () => [id(), value()], true],
    ['update item set v = $2 where id = $1 returning v', () => [id(), value()]],
    ['delete from item where id = $1', () => [id()]],
    read('select id from item where v = $1', () => [value()]),
    read('select * from item where id = $1', () => [id()]),
    read('select id, v from item'),
  ]
  const temporary = ({ local, inBlock }) => {
    const ending = local || (inBlock && random(2)) ? ' on commit drop' : ''
    const ways = [
      `create temp table item (id int, v ${type()})${ending}`,
      `create temp table if not exists item${ending} as select * from public.item`,
      ...(ending ? [] : ['select * into temp item from public.item']),
    ]
    return [...(random(3) ? [['drop table if exists pg_temp.item']] : []), [pick(ways)]]
  }
  const role = setting('role', [...TENANTS, 'none'])

  return {
    columns: {
      statements: item,
      changes: [
        ddl(() => `alter table item alter v type ${type()} using null`),
        ddl(() => `alter table item alter v type ${type()} using null`),
        ddl(() => `alter table item add if not exists c${random(3)} int default 7`),
        ddl(() => `alter table item drop if exists c${random(3)}`),
        ddl(
          () => 'drop table if exists public.item',
          () => `create table public.item (id int, v ${type()})`,
        ),
        onSession('discard plans', 'deallocate all', 'discard all'),
      ],
    },
    temporaryTables: {
      statements: item,
      changes: [
        temporary,
        temporary,
        ({ local }) => (local ? [] : [['create temp table if not exists scratch (n int)']]),
        onSession('discard temp', 'drop table if exists pg_temp.item', 'discard all'),
      ],
    },
    searchPaths: {
      statements: [...item, read('select label($1::int) as label', () => [id()])],
      changes: [
        setting('search_path', ['front, public', 'front, public', 'public', 'tenant_ann, public']),
        ddl(() => `create table if not exists front.item (id int, v ${type()})`),
        () => [['drop table if exists front.item'], ['select * into front.item from tenant_bob.item']],
        ddl(() => 'drop table if exists front.item'),
        ddl(
          () =>
            `create or replace function ${pick(['front', 'public'])}.label(int) returns text language sql as 'select ''int ${id()}'''`,
        ),
      ],
    },
    tenants: {
      statements: [...item, read('select id from public.doc'), read('select current_user::text as name')],
      changes: [
        role,
        role,
        setting('app.tenant', TENANTS),
        onSession(
          ...TENANTS.map((name) => `set session authorization ${name}`),
          'reset session authorization',
        ),
      ],
    },
    privileges: {
      statements: [
        read('select vault.payroll()'),
        read('select amount from vault.pay where amount > $1', () => [id()]),
      ],
      changes: [
        role,
        role,
        ddl(() => `grant usage on schema vault to ${pick(TENANTS)}`),
        ddl(() => `revoke usage on schema vault from ${pick(TENANTS)}`),
      ],
    },
    viewsAndFunctions: {
      statements: [
        read('select * from summary'),
        read('select a from summary where a::text <> $1', () => ['x']),
        read('select twice($1) as n', () => [pick([3, '04', 1.5])]),
      ],
      changes: [
        ddl(() => 'create or replace view public.summary as select 1 as a, 2 as b'),
        ddl(
          () => 'drop view public.summary',
          () => `create view public.summary as select 1::${pick(['int', 'text', 'float8'])} as a`,
        ),
        ddl(
          () =>
            `create or replace function public.twice(n text) returns text language sql immutable as 'select n || n'`,
        ),
        ddl(() => 'drop function if exists public.twice(text)'),
      ],
    },
    settings: {
      statements: [
        // The first row depends on whether the plan reads the table or its index.
        read('select id, n from public.pile where id > 0 limit 1'),
        read("select extract(epoch from timestamptz '01/02/2024 10:30')::int as at"),
        read('select $1::timestamptz::text as at', () => [pick(['01/02/2024 10:30', new Date(86_400_000)])]),
      ],
      changes: [
        setting('enable_seqscan', ['off', 'off', 'on']),
        setting('timezone', ["'UTC'", "'Asia/Tokyo'"]),
        setting('datestyle', ["'ISO, DMY'", "'ISO, MDY'"]),
      ],
    },
    constraints: {
      statements: [
        [
          'insert into public.member values ($1, true, $2) on conflict (email) where live = $3 do update set n = $2',
          () => [pick(['a', 'b']), id(), true],
        ],
        ['insert into public.once values ($1, $2)', () => [random(40), random(8) ? null : 99]],
        read('select 12 / $1::int as n', () => [random(8)]),
      ],
      changes: [() => [['truncate public.once']]],
    },
    arguments: {
      statements: [
        ['insert into public.entry (id) values ($1)', () => [pick([1, 2, 3, 4, 1.5, 2 ** 31, 'x'])], true],
        ['insert into public.entry (note) values ($1)', () => [pick(['a', 'b', 7, true, 'nul\0'])], true],
        ['insert into public.entry select unnest($1::int[])', () => [[id(), random(6) ? id() : 1.5]], true],
        [
          'insert into public.entry (note) values (concat($1::jsonb, $2::bytea, $3::timestamptz))',
          () => [{ list: [id()] }, Buffer.of(id(), 0), new Date(id() * 1001)],
          true,
        ],
        read('select id from public.entry where id = any($1)', () => [[id(), id()]]),
      ],
      changes: [ddl(() => `alter table public.entry alter id type ${pick(['int', 'bigint', 'numeric'])}`)],
    },
  }
}
