import { PgloomError, type QueryResult } from 'pgloom'
import type { SessionClient } from './client-argument.js'
import type { Statement } from './statement.js'

/** One item of `db.batch`. */
export interface BatchStep {
  readonly statement: Statement
  /** What awaiting the builder would have given. */
  toResult(result: QueryResult<unknown>): unknown
}

export interface BatchHost {
  readonly client: SessionClient
  readonly logger: { logQuery(sql: string, params: unknown[]): void } | undefined
  /** Undefined for an item that is not one of Drizzle's builders. */
  toStep(item: unknown): BatchStep | undefined
  queryError(sql: string, params: unknown[], cause: unknown): Error
}

export async function runBatch(host: BatchHost, items: readonly unknown[]): Promise<unknown[]> {
  if (!Array.isArray(items))
    throw new PgloomError('INVALID_ARGUMENT', 'db.batch() takes an array of builders')
  const steps = Array.from(items, (item, index) => {
    const step = host.toStep(item)
    if (step) return step
    throw new PgloomError(
      'INVALID_ARGUMENT',
      `item ${index} of db.batch() is not a Drizzle builder; pass it without await or execute(), and wrap SQL in db.execute()`,
    )
  })
  const statements = steps.map((step) => step.statement)
  for (const { sql, args } of statements) host.logger?.logQuery(sql, args)

  let results: QueryResult<unknown>[]
  try {
    results = await host.client.batch(statements)
  } catch (error) {
    const failed = statements[(error as { batchIndex?: number } | undefined)?.batchIndex ?? -1]
    throw failed
      ? host.queryError(failed.sql, failed.args, error)
      : host.queryError(statements.map(({ sql }) => sql).join('; '), [], error)
  }
  return Promise.all(steps.map((step, index) => step.toResult(results[index]!)))
}
