// An array of objects goes to the server as one array for each field, so that the statement is the same for any number.
import type { Queryable } from '../../client/queryable.js'
import type { QueryText } from '../queries/query-text.js'
import type { Reference } from '../queries/references.js'

const TYPE_SQL = `
  select pg_catalog.format_type(coalesce(nullif(typarray, 0), oid), -1) as "arrayType", typarray = 0 as "isArray"
  from pg_catalog.pg_type where oid = $1`

interface Column {
  readonly arrayType: string
  /**
   * PostgreSQL has no array of arrays. A field that is an array goes as all the rows' elements end to end, with
   * their counts in the parameter of this number.
   */
  readonly lengths: number | undefined
}

/** The fields of a statement's spread rows, by the number of their parameter. */
export type SpreadColumns = ReadonlyMap<number, Column>

/** `types` are the parameters' types in the statement for one row. */
export async function findSpreadColumns(
  db: Queryable,
  text: QueryText,
  types: readonly number[],
): Promise<SpreadColumns> {
  const columns = new Map<number, Column>()
  let last = types.length
  for (const [index, oid] of types.entries()) {
    if (text.parameters.get(index + 1)?.form !== 'rows') continue
    const { arrayType, isArray } = await db.queryOne(TYPE_SQL, [oid])
    columns.set(index + 1, { arrayType, lengths: isArray ? ++last : undefined })
  }
  return columns
}

/** The query that gives the rows, with the column names of a VALUES list. */
export function spreadSql(
  reference: Extract<Reference, { form: 'rows' }>,
  text: QueryText,
  spread: SpreadColumns,
): string {
  const columns = reference.fields.map((field, index) => {
    const number = text.numberOf(reference.name, field.name)
    const { arrayType, lengths } = spread.get(number)!
    return { name: `column${index + 1}`, array: `$${number}::${arrayType}`, lengths }
  })
  // In a select list, unlike in FROM, `unnest` leaves a composite whole.
  const unnested = columns.map(
    ({ name, array, lengths }) => `unnest(${lengths ? `$${lengths}::int4[]` : array}) as ${name}`,
  )
  let sql = `select ${unnested.join(', ')}`
  if (columns.some(({ lengths }) => lengths)) {
    const sliced = columns.map(({ name, array, lengths }) => {
      const end = `sum(${name}) over (rows unbounded preceding)`
      return lengths ? `(${array})[${end} - ${name} + 1 : ${end}] as ${name}` : name
    })
    sql = `select ${sliced.join(', ')} from (${sql}) as spread`
  }
  return { values: sql, in: `(${sql})`, rows: `offset 1) union all ${sql}` }[reference.after]
}

/**
 * Opens the list of the rows that are written before a spread, which `spreadSql` closes. A first row of nulls
 * gives their literals the columns' types. The OFFSET that drops it also rules out a parallel plan, so the
 * written rows come first, as an OFFSET of the user's expects.
 */
export function writtenRowsSql(
  { name, fields }: Extract<Reference, { form: 'writtenRows' }>,
  text: QueryText,
  spread: SpreadColumns,
): string {
  const nulls = fields.map((field) => {
    const { arrayType, lengths } = spread.get(text.numberOf(name, field.name))!
    // A NOT NULL domain refuses a cast of null, but not a subscript.
    return lengths ? `null::${arrayType}` : `(null::${arrayType})[1]`
  })
  return `(values (${nulls.join(', ')}),`
}
