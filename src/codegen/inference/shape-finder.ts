import type { Queryable } from '../../client/queryable.js'
import type { Field } from '../../protocol/reply-readers.js'
import { valueShape } from '../../types/codec-for.js'
import type { ValueShape } from '../../types/codecs/value-shape.js'
import { TypeCatalog } from '../../types/type-catalog.js'
import { type CustomCodec, type ResolvedTypes, resolveTypes } from '../../types/type-options.js'
import type { Override, Overrides } from './overrides.js'

/** Arguments that take more than the one form in which they come back. */
const WIDER_ARGUMENTS = new Map<string, Override>([
  ['int8', { type: 'bigint | number | string' }],
  ['numeric', { type: 'bigint | number | string' }],
])

/** A value's shape, and the types that the `custom` parts of it stand for. */
export interface ShapedValue {
  readonly shape: ValueShape
  readonly custom: ReadonlyMap<string, Override>
  /** The types in it that have no override, and so must not get a pool's custom codec. */
  readonly standardTypes: readonly string[]
}

const ORIGIN_SQL = 'select atttypid from pg_catalog.pg_attribute where attrelid = $1 and attnum = $2'

/** Gives the shapes of columns and arguments, from the codecs that will convert them. */
export class ShapeFinder {
  readonly #db: Queryable
  readonly #overrides: Overrides
  readonly #catalog = new TypeCatalog()
  readonly #rows: Side
  readonly #arguments: Side

  constructor(db: Queryable, types: ResolvedTypes, overrides: Overrides) {
    this.#db = db
    this.#overrides = overrides
    this.#rows = side(types, overrides.types)
    this.#arguments = side(types, new Map([...WIDER_ARGUMENTS, ...overrides.types]))
  }

  argument(oid: number): Promise<ShapedValue> {
    return this.#shape(oid, this.#arguments)
  }

  async column({ tableID, columnID, dataTypeID }: Field): Promise<ShapedValue> {
    // The server describes a domain as its base type.
    const origin = tableID ? await this.#db.queryMaybeOne(ORIGIN_SQL, [tableID, columnID]) : undefined
    const value = await this.#shape(origin?.atttypid || dataTypeID, this.#rows)
    const override = this.#overrides.columns.get(`${tableID} ${columnID}`)
    if (!override) return value
    return { ...value, shape: { kind: 'custom', typeName: '' }, custom: new Map([['', override]]) }
  }

  async #shape(oid: number, { types, custom }: Side): Promise<ShapedValue> {
    await this.#catalog.load([oid], async (sql) => {
      const { rows } = await this.#db.query(sql, [], { rowMode: 'array', types: { json: 'string' } })
      return rows.map((row) => row.map((value) => (value === null ? null : String(value))))
    })
    const shape = valueShape(oid, { catalog: this.#catalog, types, settings: new Map() })
    return { shape, custom, standardTypes: this.#standardTypes(oid) }
  }

  #standardTypes(oid: number): string[] {
    const type = this.#catalog.get(oid)
    if (this.#overrides.types.has(type.name)) return []
    const inner =
      'fields' in type ? type.fields.map((field) => field.oid) : 'inner' in type ? [type.inner] : []
    return [type.name, ...inner.flatMap((each) => this.#standardTypes(each))]
  }
}

interface Side {
  readonly types: ResolvedTypes
  readonly custom: ReadonlyMap<string, Override>
}

/** An override is a codec that never runs: it marks the type wherever it is nested. */
function side(types: ResolvedTypes, custom: ReadonlyMap<string, Override & { schema?: string }>): Side {
  const marker: CustomCodec = { decode: String }
  const names = Array.from(custom, ([name, { schema = 'pg_catalog' }]) => `${schema}.${name}`)
  const codecs = Object.fromEntries(names.map((name) => [name, marker]))
  return { types: resolveTypes({ codecs }, types), custom }
}
