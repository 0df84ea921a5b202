import { DrizzleQueryError, entityKind, fillPlaceholders, type Logger, type Query } from 'drizzle-orm'
import type { PreparedQueryConfig } from 'drizzle-orm/pg-core'
import * as pgCore from 'drizzle-orm/pg-core'
import type { QueryResult, RewrittenQuery, TypeOptions } from 'pgloom'
import type { BatchStep } from '../drizzle-shared/batch.js'
import { mapToRows } from '../drizzle-shared/builder-method.js'
import type { SessionClient } from '../drizzle-shared/client-argument.js'
import { driverTypes } from '../drizzle-shared/driver-types.js'
import { Statement } from '../drizzle-shared/statement.js'
import type { StatementLabel } from '../drizzle-shared/statement-label.js'
import type { QueryMode, ResultMapper } from './internals.js'

/** Where a prepared query runs. */
export interface QueryHost {
  readonly client: SessionClient
  readonly logger: Logger
  readonly paramsInErrors: boolean | undefined
}

export function queryError(host: QueryHost, sql: string, params: unknown[], cause: unknown): Error {
  return new DrizzleQueryError(sql, host.paramsInErrors ? params : undefined, cause as Error)
}

type Placeholders = Record<string, unknown>

/** For rows that Drizzle hands on as they are, and for the arguments of a write that returns none. */
const unmappedTypes: TypeOptions = { inherit: false }

const rowModes = { arrays: 'array', objects: 'object', call: 'object', raw: undefined } as const

/**
 * A rendered builder with its row mapping. It has no name on the server: pgloom prepares every
 * statement by its text, on each connection that runs it.
 */
export class PgloomPreparedQuery<
  Config extends PreparedQueryConfig = PreparedQueryConfig,
> extends pgCore.PgAsyncPreparedQuery<Config> {
  static override readonly [entityKind]: string = 'PgloomPreparedQuery'

  readonly #host: QueryHost
  readonly #label: StatementLabel
  readonly #mapper: ResultMapper | undefined

  constructor(host: QueryHost, query: Query, label: StatementLabel, mode: QueryMode, mapper?: ResultMapper) {
    // Only the `execute` that is replaced below would call an executor.
    super(undefined as never, query, mapper, mode, host.logger, host.paramsInErrors)
    this.#host = host
    this.#label = label
    this.#mapper = mapper
  }

  /** Does what Drizzle's does, with one promise in place of three and few closures. */
  override execute(placeholders?: Placeholders): Promise<Config['execute']> {
    const host = this.#host
    try {
      const statement = this.#toStatement(placeholders)
      host.logger.logQuery(statement.sql, statement.args)
      return host.client.query(statement).then(
        (result) => this.#toResult(result),
        (error) => {
          throw queryError(host, statement.sql, statement.args, error)
        },
      )
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** For `query(builder)`, which runs on a handle of the caller's choice. */
  rewrite(prepareOnly: boolean, placeholders?: Placeholders): RewrittenQuery {
    if (prepareOnly) return { sql: this.query.sql }
    const mapper = this.#mapper
    const statement = this.#toStatement(placeholders)
    if (mapper) statement.mapRows = (rows) => mapToRows(mapper, rows)
    return statement
  }

  toBatchStep(placeholders?: Placeholders): BatchStep {
    return { statement: this.#toStatement(placeholders), toResult: (result) => this.#toResult(result) }
  }

  #toStatement(placeholders: Placeholders = {}): Statement {
    const { query, mode } = this
    const types = this.#mapper && mode !== 'call' ? driverTypes : unmappedTypes
    return new Statement(
      query.sql,
      fillPlaceholders(query.params, placeholders),
      types,
      rowModes[mode],
      this.#label,
    )
  }

  #toResult(result: QueryResult<unknown>): unknown {
    if (this.#mapper) return this.#mapper(result.rows)
    return this.mode === 'raw' ? result : result.rows
  }
}
