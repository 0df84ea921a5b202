import { DatabaseError } from '../../errors.js'
import { nameOf, tokenize } from '../../sql/lexer.js'
import { Diagnostic, errorIndex } from '../files/diagnostic.js'
import type { Query } from '../queries/query-file.js'
import type { Inspection, Inspector } from './inspector.js'
import type { ShapedValue, ShapeFinder } from './shape-finder.js'

export interface TypedValue extends ShapedValue {
  readonly name: string
  readonly nullable: boolean
}

export interface TypedColumn extends TypedValue {
  /** As the server sends it, with any `!` or `?`. */
  readonly serverName: string
}

export interface TypedQuery extends Query {
  readonly parameters: readonly TypedValue[]
  /** Empty for `:exec`. */
  readonly columns: readonly TypedColumn[]
}

const UNNAMED_COLUMN = '?column?'
const INDETERMINATE_DATATYPE = '42P18'
const AMBIGUOUS_PARAMETER = '42P08'

/** Gives a query its types, or throws the Diagnostic that says why it has none. */
export async function typeQuery(
  query: Query,
  inspector: Inspector,
  shapes: ShapeFinder,
): Promise<TypedQuery> {
  const numberOf = (name: string) =>
    query.names.length > 0 ? query.names.indexOf(name) + 1 : Number(/^\$(\d+)$/.exec(name)?.[1] ?? 0)
  const nullable = new Set(Array.from(query.nullable.keys(), numberOf))
  const inspection = await inspector.inspect(query.sql, nullable).catch((error) => {
    throw error instanceof DatabaseError && error.severity === 'ERROR' ? explain(error, query) : error
  })

  const parameters: TypedValue[] = []
  for (const [index, { dataTypeID }] of inspection.parameters.entries()) {
    const name = query.names[index] ?? `$${index + 1}`
    parameters.push({ name, nullable: nullable.has(index + 1), ...(await shapes.argument(dataTypeID)) })
  }
  const untaken = query.references.find(({ name }) => numberOf(name) > parameters.length)
  if (untaken) {
    const message = `PostgreSQL takes no arguments in this kind of statement, so @${untaken.name} cannot be one`
    throw new Diagnostic(message, { file: query.file, offset: untaken.start })
  }
  for (const [name, offset] of query.nullable) {
    if (parameters[numberOf(name) - 1]) continue
    const known = parameters.map((parameter) => parameter.name).join(', ') || 'none'
    throw new Diagnostic(`${query.name} has no argument ${name}; it has: ${known}`, {
      file: query.file,
      offset,
    })
  }
  const columns = query.kind === 'exec' ? [] : await typeColumns(query, inspection, shapes)
  return { ...query, parameters, columns }
}

async function typeColumns(
  query: Query,
  inspection: Inspection,
  shapes: ShapeFinder,
): Promise<TypedColumn[]> {
  const { file } = query
  if (inspection.fields.length === 0) {
    throw new Diagnostic(`${query.name} is :${query.kind}, but its statement returns no columns`, {
      file,
      offset: query.kindOffset,
      hint: 'Add a RETURNING clause, or make it :exec.',
    })
  }
  const columns: TypedColumn[] = []
  for (const [index, field] of inspection.fields.entries()) {
    const mark = field.name === UNNAMED_COLUMN ? undefined : /.([!?])$/s.exec(field.name)?.[1]
    const name = mark ? field.name.slice(0, -1) : field.name
    if (columns.some((column) => column.name === name)) {
      const mention = [...tokenize(query.sql)].filter((token) => nameOf(token) === field.name)[1]
      throw new Diagnostic(`duplicate column name ${JSON.stringify(name)} in ${query.name}`, {
        file,
        offset: query.sourceOffset(mention?.start ?? 0),
        hint: 'Give each column a name of its own with AS.',
      })
    }
    const nullable = mark ? mark === '?' : !inspection.nonNull[index]
    const value = await shapes.column(field, inspection.dimensions[index] ?? 0)
    columns.push({ name, serverName: field.name, nullable, ...value })
  }
  return columns
}

/** The server's error in the file's own terms. */
function explain(error: DatabaseError, query: Query): Diagnostic {
  const { file } = query
  const { detail, hint } = error
  const offset = query.sourceOffset(errorIndex(error, query.sql))
  const number = /\$(\d+)/.exec(error.message)?.[1]
  const reference = query.references.find(({ name }) => name === query.names[Number(number) - 1])
  const argument = reference ? `@${reference.name}` : `$${number}`
  if (number && (error.code === INDETERMINATE_DATATYPE || error.code === AMBIGUOUS_PARAMETER)) {
    return new Diagnostic(`the type of ${argument} cannot be inferred`, {
      file,
      offset: error.position || !reference ? offset : reference.start,
      detail: detail ?? error.message,
      hint: `Add a cast where it is first used, as in ${argument}::text.`,
    })
  }
  return new Diagnostic(reference ? error.message.replace(`"$${number}"`, `"${argument}"`) : error.message, {
    file,
    offset,
    detail,
    hint: hiddenCause(query, offset) ?? hint,
  })
}

/** Causes that the server's message does not show. */
function hiddenCause(query: Query, offset: number): string | undefined {
  const operator = query.operators.find(({ start }) => Math.abs(start - offset) <= 2)
  if (operator) return `If @${operator.name} is an argument, put a space before it.`
  const words = [...tokenize(query.sql)].filter(({ kind }) => kind === 'word')
  const invisible = /[\p{Z}\u200B\uFEFF]/u.exec(words.map(({ text }) => text).join(''))?.[0]
  const code = invisible?.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')
  return (
    code && `The statement has the invisible character U+${code}, which PostgreSQL reads as part of a name.`
  )
}
