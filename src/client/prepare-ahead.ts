import { PgloomError } from '../errors.js'
import { excerpt, locate } from '../failures.js'
import type { QueryRewriter } from '../sql/query-rewriter.js'
import { quoteIdentifier, quoteTable } from '../sql/quote.js'
import { summarizeSql } from '../sql/summarize.js'
import { Call, rewrite } from './calls/call.js'
import { Handle } from './handle.js'
import type { Connection, TableName } from './queryable.js'
import { prepare } from './statements/prepare.js'
import { Task } from './transactions/job.js'

/**
 * Fills a connection's statement cache in one round trip, so that the first real queries send no Parse.
 * Nothing is run, and a builder's argument values do not matter.
 *
 * @example
 * const warm = createPool(url, {
 *   afterConnect: (connection) => prepareAll(connection, ['select title from book where id = $1']),
 * })
 */
export async function prepareAll(
  connection: Connection,
  statements: Iterable<string | QueryRewriter>,
): Promise<void> {
  const dispatcher = Handle.dispatcherOf(connection)
  const { context, traceParent } = dispatcher
  const calls: Call[] = []
  for (const source of statements) {
    try {
      calls.push(
        new Call(context, await rewrite(source, undefined, { sql: undefined, prepareOnly: true }), undefined),
      )
    } catch (cause) {
      const message = `statement ${calls.length + 1} cannot be prepared: ${cause instanceof Error ? cause.message : cause}`
      throw new PgloomError('INVALID_QUERY', message, { cause })
    }
  }
  const distinct = new Set(calls.map(({ text }) => text.sql)).size
  if (distinct > context.statementCacheSize) {
    const message = `${distinct} statements do not fit in a cache of ${context.statementCacheSize}; raise statementCacheSize`
    throw new PgloomError('INVALID_OPTION', message)
  }
  const blame = (error: unknown, index: number) =>
    locate(
      error,
      `preparing statement ${index + 1}: ${excerpt(summarizeSql(calls[index]!.text.sql).maskedText)}`,
    )
  await new Task(traceParent, (session) => prepare(session, calls, traceParent, blame)).submitTo(dispatcher)
}

/**
 * Prepares the statements in a table of `name` and `statement`, each a whole `PREPARE name AS …`, so that
 * `EXECUTE name(…)` works. One that is prepared already is kept, or replaced if its text has changed.
 */
export async function prepareFromTable(connection: Connection, table: TableName): Promise<void> {
  const { rows } = await connection.query<{
    name: string
    statement: string | null
    as: string | null
    same: boolean
  }>(
    `select listed.name::text, listed.statement::text, prepared.name as "as", prepared.statement = listed.statement as same
     from ${quoteTable(table)} as listed
     left join lateral (
       select name, statement from pg_catalog.pg_prepared_statements
       where from_sql and (statement = listed.statement or name in (listed.name, pg_catalog.lower(listed.name)))
       order by statement = listed.statement desc, name = listed.name desc limit 1
     ) as prepared on true`,
    [],
    { prepare: false },
  )
  const steps: { name: string; sql: string }[] = []
  for (const { name, statement, as, same } of rows) {
    if (same) continue
    if (statement === null || summarizeSql(statement).operation !== 'PREPARE') {
      throw new PgloomError(
        'INVALID_QUERY',
        `the statement for ${JSON.stringify(name)} is not of the form PREPARE name AS …`,
      )
    }
    if (as !== null) steps.push({ name, sql: `deallocate ${quoteIdentifier(as)}` })
    steps.push({ name, sql: statement })
  }
  try {
    await connection.batch(steps.map(({ sql }) => sql))
  } catch (error) {
    const step = steps[(error as { batchIndex?: number }).batchIndex ?? -1]
    throw step ? locate(error, `preparing ${JSON.stringify(step.name)}`) : error
  }
}
