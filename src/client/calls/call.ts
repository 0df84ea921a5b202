import { PgloomError } from '../../errors.js'
import { choice, invalidOption } from '../../option-checks.js'
import {
  isQueryRewriter,
  type MapRowsContext,
  type RewriteContext,
  type RewrittenQuery,
  rewriteQuery,
} from '../../sql/query-rewriter.js'
import type { TracedStatement } from '../../tracing/tracer.js'
import { type StandardSchema, validateRows } from '../../types/standard-schema.js'
import { type ResolvedTypes, resolveTypes } from '../../types/type-options.js'
import type { ClientContext } from '../client-options.js'
import type { QueryOptions } from '../queryable.js'
import { mayChangeReading } from '../statements/reading.js'
import type { StatementText } from '../statements/statement-text.js'

export type CallOptions = QueryOptions & { schema?: StandardSchema }

const MOST_ARGUMENTS = 65_535
const NO_ARGS: readonly unknown[] = Object.freeze([])
const NO_TEXT = Object.freeze({ sql: undefined })

/** The first step of every call: `(text, args)`, `(text, rewriter)` or `(builder)` becomes SQL and arguments. */
export function rewrite(
  source: unknown,
  args: unknown,
  context: RewriteContext = NO_TEXT,
): RewrittenQuery | Promise<RewrittenQuery> {
  if (typeof source !== 'string') {
    if (isQueryRewriter(source)) return source[rewriteQuery](context)
    const { sql, text } = Object(source)
    if (typeof (sql ?? text) === 'string') {
      throw invalidQuery(
        'a plain object is no query; pass its text and arguments, or the builder itself as a QueryRewriter',
      )
    }
    throw invalidQuery(
      "a query is SQL text or a QueryRewriter; for a Kysely or Drizzle builder, import 'pgloom/kysely' or 'pgloom/drizzle' first",
    )
  }
  if (isQueryRewriter(args)) return args[rewriteQuery]({ sql: source })
  return { sql: source, args: args as unknown[] }
}

/** Also true of another realm's promise, and of a promise library's. */
export function isPending<Value>(value: Value | PromiseLike<Value>): value is PromiseLike<Value> {
  return typeof (value as PromiseLike<Value> | undefined)?.then === 'function'
}

/** What the tracer is told of a call, even of one that failed to rewrite. */
export function traced(rewritten: RewrittenQuery | undefined, source: unknown): TracedStatement {
  const sql = rewritten?.sql ?? source
  return {
    sql: typeof sql === 'string' ? sql : '',
    args: Array.isArray(rewritten?.args) ? rewritten.args : NO_ARGS,
    operation: rewritten?.operation,
    table: rewritten?.table,
  }
}

/** One statement to run, checked, with all that decides how its rows come out. */
export class Call {
  readonly text: StatementText
  readonly args: readonly unknown[]
  readonly types: ResolvedTypes
  readonly rowMode: 'object' | 'array'
  /** Whether it gets a named statement. */
  readonly named: boolean
  readonly changesReading: boolean
  readonly #rewritten: RewrittenQuery
  readonly #schema: StandardSchema | undefined

  constructor(context: ClientContext, rewritten: RewrittenQuery, options: CallOptions | undefined) {
    this.text = textOf(context, rewritten?.sql)
    this.args = checkedArguments(rewritten.args ?? NO_ARGS)
    this.#rewritten = rewritten
    let types = context.types
    let rowMode: Call['rowMode'] = 'object'
    const { sql, traits } = this.text
    this.changesReading = mayChangeReading(sql, traits, this.args)
    let named =
      context.namesStatements && traits.preparable && !traits.readsClockAtParse && !this.changesReading
    if (options !== undefined && options !== null) {
      checkOptions(options, rewritten)
      if (options.types) types = resolveTypes(options.types, types)
      if (options.prepare === false) named = false
      rowMode = options.rowMode ?? rowMode
      this.#schema = options.schema
    }
    this.types = rewritten.types ? resolveTypes(rewritten.types, types) : types
    this.rowMode = rewritten.rowMode ?? rowMode
    this.named = named
  }

  /** With no arguments to encode and nothing to keep prepared, there is no need to describe it first. */
  get bare(): boolean {
    return !this.named && this.args.length === 0
  }

  /** Whether `present` has anything to do. */
  get reshapes(): boolean {
    return this.#rewritten.mapRows !== undefined || this.#schema !== undefined
  }

  /** The last steps: the rewriter maps the rows, then the schema validates them. */
  present(rows: unknown[], context: MapRowsContext, firstRow = 0): unknown[] | PromiseLike<unknown[]> {
    const schema = this.#schema
    const mapped = this.#rewritten.mapRows ? this.#rewritten.mapRows(rows, context) : rows
    return schema ? Promise.resolve(mapped).then((all) => validateRows(schema, all, firstRow)) : mapped
  }

  /** For every method but `copyIn` and `copyOut`: the server would wait for data that never comes. */
  refuseCopy(): this {
    const { copy } = this.text.traits
    if (copy === undefined) return this
    const advice = copy === 'in' ? 'FROM STDIN needs copyIn() or copyFrom()' : 'TO STDOUT needs copyOut()'
    throw new PgloomError('COPY_NOT_ALLOWED', `COPY … ${advice}`)
  }
}

function textOf(context: ClientContext, sql: unknown): StatementText {
  if (typeof sql !== 'string')
    throw invalidQuery('a QueryRewriter must return { sql, args }, with sql a string')
  return context.texts.get(sql)
}

function checkedArguments(args: readonly unknown[]): readonly unknown[] {
  if (!Array.isArray(args))
    throw invalidQuery('arguments are an array, or a QueryRewriter such as namedArgs({ … })')
  if (args.length <= MOST_ARGUMENTS) return args
  throw new PgloomError(
    'TOO_MANY_ARGUMENTS',
    `a statement takes at most 65,535 arguments; given: ${args.length}. Pass a list as one array, with "= any($1)", or load rows with copyFrom`,
  )
}

function checkOptions(options: CallOptions, rewritten: RewrittenQuery): void {
  if (typeof options !== 'object' || (Array.isArray(options) && options.length > 0)) {
    throw invalidOption('options', 'an object (a builder carries its own arguments)', options)
  }
  if (options.schema !== undefined && typeof options.schema?.['~standard']?.validate !== 'function') {
    throw invalidOption('schema', 'a Standard Schema, such as a zod object', options.schema)
  }
  if (options.rowMode === undefined) return
  if (
    choice('rowMode', options.rowMode, ['object', 'array']) === 'array' &&
    rewritten.mapRows &&
    rewritten.rowMode
  ) {
    throw invalidOption('rowMode', 'left out for a builder that shapes its own rows', options.rowMode)
  }
}

function invalidQuery(message: string): PgloomError {
  return new PgloomError('INVALID_QUERY', message)
}
