import type { Queryable } from '../../client/queryable.js'

/** When a built-in function's result cannot be null. */
export type FunctionRule =
  | 'always'
  /** None of its arguments is null. Being strict is not enough: `lower(range)` can be null regardless. */
  | 'with-arguments'
  /** One of its arguments is not null. */
  | 'with-an-argument'
  /** `to_char` of a time: null for an infinite one, and for an empty format. */
  | 'formats-a-time'
  /** `extract`: null for most fields of an infinite time. */
  | 'extracts-a-field'
  /** An aggregate that was given a row, whatever is in it. */
  | 'with-a-row'
  /** An aggregate that was given a value. */
  | 'with-a-value'
  /** As the only function of a FROM item. In a select list, it would be padded with nulls. */
  | 'in-from'

const FUNCTIONS: Record<FunctionRule, string> = {
  always: `count row_number rank dense_rank percent_rank cume_dist concat json_build_array json_build_object
    jsonb_build_array jsonb_build_object array_append array_prepend`,
  'with-arguments': `now clock_timestamp statement_timestamp transaction_timestamp gen_random_uuid random nextval
    lower upper length char_length btrim ltrim rtrim replace left right md5 abs round floor ceil cardinality
    date_trunc to_json to_jsonb row_to_json to_char substring substr timezone position strpos split_part lpad rpad
    initcap overlay repeat reverse translate starts_with like_escape similar_to_escape age trunc`,
  'with-an-argument': 'array_cat',
  'formats-a-time': 'to_char',
  'extracts-a-field': 'extract date_part',
  'with-a-row': 'array_agg json_agg jsonb_agg json_object_agg jsonb_object_agg',
  'with-a-value': 'min max sum avg bool_and bool_or every string_agg',
  'in-from': 'generate_series',
}

/** These give a finite time unless they are given an infinite one. */
const STAY_FINITE =
  `now clock_timestamp statement_timestamp transaction_timestamp timezone date_trunc date timestamp
  timestamptz interval`.split(/\s+/)

const OPERATORS = '= <> < <= > >= + - * / % || ~~ !~~ ~~* !~~* ~ ~* !~ !~* @> <@ && ?'.split(' ')

// OIDs under 16384 are the server's own. Left out, because each can be null for values that are not:
// a range's bounds, `substring` with a pattern, geometric operators, casts from jsonb, casts of an infinite
// timestamp to a time, and `text || anything` where a user's function may be what casts it to text.
const FUNCTIONS_SQL = `
  select p.oid, r.rule
  from rows from (pg_catalog.unnest($1::text[]), pg_catalog.unnest($2::text[])) r (name, rule)
    join pg_catalog.pg_proc p on p.proname = r.name
  where p.oid < 16384 and not (p.proname in ('lower', 'upper') and p.prorettype <> 'text'::regtype)
    and not (p.proname = 'substring' and p.proargtypes[1] <> 'int4'::regtype)
    and (p.proname <> 'to_char' or (r.rule = 'formats-a-time') = (p.proargtypes[0] = any (
      '{timestamp, timestamptz, interval}'::regtype[])))
  union all
  select p.oid, 'with-arguments'
  from pg_catalog.pg_operator o
    join pg_catalog.pg_proc p on p.oid = o.oprcode
    join pg_catalog.pg_type t on t.oid = o.oprright
  where o.oid < 16384 and o.oprname = any ($3::name[]) and t.typcategory <> 'G' and p.proisstrict
    and not (p.proname in ('textanycat', 'anytextcat') and exists (
      select from pg_catalog.pg_cast c where c.casttarget = 'text'::regtype and c.castfunc >= 16384))
  union all
  select c.castfunc, 'with-arguments'
  from pg_catalog.pg_cast c
    join pg_catalog.pg_type source on source.oid = c.castsource
    join pg_catalog.pg_type target on target.oid = c.casttarget
  where c.oid < 16384 and c.castfunc <> 0 and source.typcategory in ('B', 'D', 'N', 'S')
    and (target.typcategory in ('B', 'N', 'S') or target.typname in ('date', 'timestamp', 'timestamptz'))`

const TRAITS_SQL = `
  select array(select oid from pg_catalog.pg_proc where proisstrict and prokind = 'f') as strict,
    array(select oid from pg_catalog.pg_proc where oid < 16384 and proname = any ($1::name[])) as finite`

// A foreign table does not enforce its constraints, a child can lack its parent's, and from PostgreSQL 18 on
// NOT NULL can be NOT VALID.
const COLUMNS_SQL = `
  with recursive family (oid) as (
    select $1::oid
    union
    select i.inhrelid from pg_catalog.pg_inherits i join family on i.inhparent = family.oid where $2
  )
  select own.attnum
  from pg_catalog.pg_attribute own
  where own.attrelid = $1 and own.attnum > 0 and not exists (
    select from family
      join pg_catalog.pg_class c on c.oid = family.oid
      left join pg_catalog.pg_attribute a on a.attrelid = c.oid and a.attname = own.attname
    where c.relkind not in ('r', 'p') or a.attnotnull is not true or exists (
      select from pg_catalog.pg_constraint k
      where k.conrelid = c.oid and k.contype = 'n' and k.conkey = array[a.attnum] and not k.convalidated))`

type Traits = Record<'strict' | 'finite', number[]>

/** What the catalogs prove about nulls. */
export class NullFacts {
  readonly #db: Queryable
  readonly #functions: ReadonlyMap<number, FunctionRule>
  readonly #strict: ReadonlySet<number>
  readonly #finite: ReadonlySet<number>
  readonly #columns = new Map<string, ReadonlySet<number>>()

  static async load(db: Queryable): Promise<NullFacts> {
    const named = Object.entries(FUNCTIONS).flatMap(([rule, names]) =>
      names.split(/\s+/).map((name) => ({ name, rule })),
    )
    const args = [named.map(({ name }) => name), named.map(({ rule }) => rule), OPERATORS]
    const { rows } = await db.query<[number, FunctionRule]>(FUNCTIONS_SQL, args, { rowMode: 'array' })
    return new NullFacts(db, new Map(rows), await db.queryOne<Traits>(TRAITS_SQL, [STAY_FINITE]))
  }

  private constructor(db: Queryable, functions: ReadonlyMap<number, FunctionRule>, traits: Traits) {
    this.#strict = new Set(traits.strict)
    this.#finite = new Set(traits.finite)
    this.#db = db
    this.#functions = functions
  }

  async loadTables(oids: Iterable<number>): Promise<void> {
    for (const oid of oids) {
      for (const withChildren of [false, true]) {
        const key = `${oid} ${withChildren}`
        if (this.#columns.has(key)) continue
        const { rows } = await this.#db.query<{ attnum: number }>(COLUMNS_SQL, [oid, withChildren])
        this.#columns.set(key, new Set(rows.map(({ attnum }) => attnum)))
      }
    }
  }

  /** False for a table that has not been loaded. */
  isNotNull(table: number, column: number, withChildren: boolean): boolean {
    return this.#columns.get(`${table} ${withChildren}`)?.has(column) ?? false
  }

  isStrict(functionOid: number): boolean {
    return this.#strict.has(functionOid)
  }

  staysFinite(functionOid: number): boolean {
    return this.#finite.has(functionOid)
  }

  ruleOf(functionOid: number): FunctionRule | undefined {
    return this.#functions.get(functionOid)
  }
}
