import type { Queryable } from '../../client/queryable.js'
import { parseNodeList, relationsIn, type TreeNode } from './node-tree.js'

/** How the dimensions of a built-in function's result follow from its arguments'. */
export type DimensionRule =
  /** It gives one of its arguments, or a part or a rearrangement of one. */
  | 'same'
  /** It stacks arrays. */
  | 'one-more'
  /** It joins two arrays, of which one may be a row of the other. */
  | 'larger'
  /** Its second argument lists the lengths. */
  | 'listed'
  | 'one'

const FUNCTIONS_SQL = `
  select oid, case
    when proname = 'array_agg' and proargtypes[0] = 'anyarray'::regtype then 'one-more'
    when proname = 'array_cat' then 'larger'
    when proname = 'array_fill' then 'listed'
    when proname in ('array_agg', 'array_append', 'array_prepend', 'string_to_array') then 'one'
    else 'same' end
  from pg_catalog.pg_proc
  where oid < 16384 and (proname = 'string_to_array'
    or prorettype = any ('{anyarray, anycompatiblearray, anyelement, anycompatible}'::regtype[]))`

const ARRAY_TYPES_SQL = 'select typarray from pg_catalog.pg_type where typarray <> 0'

// A partition's or a child's column does not always record the dimensions of its parent's.
const COLUMNS_SQL = `
  with recursive family (oid) as (
    select $1::oid
    union
    select i.inhparent from pg_catalog.pg_inherits i join family on i.inhrelid = family.oid
  )
  select own.attnum, pg_catalog.max(greatest(a.attndims, t.typndims))::int
  from pg_catalog.pg_attribute own
    join pg_catalog.pg_type t on t.oid = own.atttypid
    join pg_catalog.pg_attribute a on a.attname = own.attname and a.attrelid in (select oid from family)
  where own.attrelid = $1
  group by own.attnum`

const FIELDS_SQL = `
  select c.reltype || ' ' || a.attnum, a.attndims::int
  from pg_catalog.pg_attribute a join pg_catalog.pg_class c on c.oid = a.attrelid
  where a.attndims > 1`

const DEFINITION_SQL = `select ev_action::text as tree from pg_catalog.pg_rewrite where ev_class = $1 and ev_type = '1'`

interface Relation {
  readonly dimensions: ReadonlyMap<number, number>
  readonly definition: TreeNode | undefined
}

/** What the catalogs say about the dimensions of arrays. */
export class ArrayFacts {
  readonly #db: Queryable
  readonly #functions: ReadonlyMap<number, DimensionRule>
  readonly #arrayTypes: ReadonlySet<number>
  readonly #fields: ReadonlyMap<string, number>
  readonly #relations = new Map<number, Relation>()

  static async load(db: Queryable): Promise<ArrayFacts> {
    const functions = await db.query<[number, DimensionRule]>(FUNCTIONS_SQL, [], { rowMode: 'array' })
    const types = await db.query<[number]>(ARRAY_TYPES_SQL, [], { rowMode: 'array' })
    const fields = await db.query<[string, number]>(FIELDS_SQL, [], { rowMode: 'array' })
    return new ArrayFacts(db, new Map(functions.rows), new Set(types.rows.flat()), new Map(fields.rows))
  }

  private constructor(
    db: Queryable,
    functions: ReadonlyMap<number, DimensionRule>,
    arrayTypes: ReadonlySet<number>,
    fields: ReadonlyMap<string, number>,
  ) {
    this.#db = db
    this.#fields = fields
    this.#functions = functions
    this.#arrayTypes = arrayTypes
  }

  /** Loads these relations, and those that the views among them read. */
  async loadRelations(oids: Iterable<number>): Promise<void> {
    for (const oid of oids) {
      if (this.#relations.has(oid)) continue
      const { rows } = await this.#db.query<[number, number]>(COLUMNS_SQL, [oid], { rowMode: 'array' })
      const tree: string = (await this.#db.queryMaybeOne(DEFINITION_SQL, [oid]))?.tree ?? ''
      this.#relations.set(oid, { dimensions: new Map(rows), definition: parseNodeList(tree)[0] })
      await this.loadRelations(relationsIn(tree))
    }
  }

  /** 0 where none are recorded. */
  declaredDimensions(relation: number, column: number): number {
    return this.#relations.get(relation)?.dimensions.get(column) ?? 0
  }

  /** For a field of a composite type, or of a table's row type, that is declared with more than one. */
  fieldDimensions(rowType: number, field: number): number | undefined {
    return this.#fields.get(`${rowType} ${field}`)
  }

  /** The query of a view, materialized or not. */
  definitionOf(relation: number): TreeNode | undefined {
    return this.#relations.get(relation)?.definition
  }

  ruleOf(functionOid: number): DimensionRule | undefined {
    return this.#functions.get(functionOid)
  }

  isArray(typeOid: number): boolean {
    return this.#arrayTypes.has(typeOid)
  }
}
