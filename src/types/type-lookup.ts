import type { TypeInfo } from './type-catalog.js'

/** Runs one simple query on the connection whose types are wanted. */
export type RunQuery = (sql: string) => Promise<(string | null)[][]>

/** Not recursive: the planner's guess at a recursive query's cost can set off a second of JIT compilation. */
const typesQuery = (oids: readonly number[]) => `select t.oid, n.nspname, t.typname,
  case when t.typinput = 'pg_catalog.array_in'::pg_catalog.regproc then 'a' else t.typtype end,
  case t.typtype
    when 'd' then t.typbasetype
    when 'r' then (select rngsubtype from pg_catalog.pg_range where rngtypid = t.oid)
    when 'm' then (select rngsubtype from pg_catalog.pg_range where rngmultitypid = t.oid)
    else t.typelem end,
  (select e.typdelim from pg_catalog.pg_type e where e.oid = t.typelem),
  case t.typtype
    when 'e' then (select pg_catalog.json_agg(enumlabel order by enumsortorder)
      from pg_catalog.pg_enum where enumtypid = t.oid)
    when 'c' then (select pg_catalog.json_agg(
        pg_catalog.json_build_object('name', attname, 'oid', atttypid::pg_catalog.int8) order by attnum)
      from pg_catalog.pg_attribute where attrelid = t.typrelid and attnum > 0 and not attisdropped) end
from pg_catalog.pg_type t join pg_catalog.pg_namespace n on n.oid = t.typnamespace
where t.oid = any ('{${oids.map(Number).join()}}'::pg_catalog.oid[])`

/** Describes those of the types that exist. */
export async function lookUpTypes(oids: readonly number[], run: RunQuery): Promise<Map<number, TypeInfo>> {
  const rows = await run(typesQuery(oids))
  return new Map(rows.map((row) => [Number(row[0]), toTypeInfo(row)]))
}

function toTypeInfo([, schema, name, kind, innerOid, delimiter, members]: (string | null)[]): TypeInfo {
  const names = { schema: schema!, name: name! }
  const inner = Number(innerOid)
  switch (kind) {
    case 'a':
      return { ...names, kind: 'array', inner, delimiter: delimiter! }
    case 'c':
      return { ...names, kind: 'composite', fields: JSON.parse(members ?? '[]') }
    case 'd':
      return { ...names, kind: 'domain', inner }
    case 'e':
      return { ...names, kind: 'enum', labels: JSON.parse(members ?? '[]') }
    case 'm':
      return { ...names, kind: 'multirange', inner }
    case 'r':
      return { ...names, kind: 'range', inner }
    default:
      return { ...names, kind: 'base' }
  }
}
