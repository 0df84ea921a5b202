import { fillPlaceholders, type Logger, type Query } from 'drizzle-orm'
import type { Cache } from 'drizzle-orm/cache/core'
import type { WithCacheConfig } from 'drizzle-orm/cache/core/types'
import type { PreparedQueryConfig, SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import * as pgCore from 'drizzle-orm/pg-core'
import type { QueryResult, RewrittenQuery, TypeOptions } from 'pgloom'
import type { BatchStep } from '../drizzle-shared/batch.js'
import { mapToRows } from '../drizzle-shared/builder-method.js'
import type { SessionClient } from '../drizzle-shared/client-argument.js'
import { Statement } from '../drizzle-shared/statement.js'
import type { StatementLabel } from '../drizzle-shared/statement-label.js'
import { typesForFields, typesForTable } from './custom-arrays.js'
import type { PreparedQueryInternals, QueryMetadata } from './internals.js'
import { type JoinNullability, mapRows } from './row-mapper.js'

/** Where a prepared query runs. */
export interface QueryHost {
  readonly client: SessionClient
  readonly logger: Logger | undefined
  readonly cache: Cache | undefined
}

export type ResultMapper = (rawRows: unknown[][]) => unknown

/**
 * A rendered builder with its row mapping. It has no name on the server: pgloom prepares every
 * statement by its text, on each connection that runs it.
 */
export class PgloomPreparedQuery<
  Config extends PreparedQueryConfig = PreparedQueryConfig,
> extends pgCore.PgPreparedQuery<Config> {
  label: StatementLabel
  /** Set by the builder, after this has been made. */
  declare joinsNotNullableMap: JoinNullability | undefined
  readonly #host: QueryHost
  readonly #mapper: ResultMapper | undefined
  #types: TypeOptions | undefined
  readonly #metadata: QueryMetadata | undefined

  constructor(
    host: QueryHost,
    query: Query,
    label: StatementLabel,
    mapping?: SelectedFieldsOrdered | ResultMapper,
    metadata?: QueryMetadata,
    cacheConfig?: WithCacheConfig,
  ) {
    super(query, host.cache, metadata, cacheConfig)
    this.label = label
    this.#host = host
    this.#metadata = metadata
    if (Array.isArray(mapping)) this.#types = typesForFields(mapping)
    this.#mapper = Array.isArray(mapping)
      ? (rows) => mapRows(mapping, this.joinsNotNullableMap, rows)
      : mapping
  }

  override async execute(placeholderValues: Record<string, unknown> = {}): Promise<Config['execute']> {
    const result = await this.#run(this.#toStatement(placeholderValues, this.#mapper && 'array'))
    return this.#toResult(result)
  }

  async all(placeholderValues: Record<string, unknown> = {}): Promise<Config['all']> {
    return (await this.#run(this.#toStatement(placeholderValues, undefined))).rows
  }

  /** For `query(builder)`, which runs on a handle of the caller's choice. */
  rewrite(prepareOnly: boolean): RewrittenQuery {
    if (prepareOnly) return { sql: this.query.sql }
    const mapper = this.#mapper
    const statement = this.#toStatement({}, mapper && 'array')
    const toRows = mapper && ((rows: unknown[]) => mapToRows(mapper, rows))
    statement.mapRows = this.#outdatesCache()
      ? (rows) => this.#invalidate().then(() => toRows?.(rows) ?? rows)
      : toRows
    return statement
  }

  toBatchStep(): BatchStep {
    return {
      statement: this.#toStatement({}, this.#mapper && 'array'),
      toResult: async (result) => {
        if (this.#outdatesCache()) await this.#invalidate()
        return this.#toResult(result)
      },
    }
  }

  #toStatement(placeholderValues: Record<string, unknown>, rowMode: 'array' | undefined): Statement {
    const { sql, params } = this.query
    this.#types ??= typesForTable(this.#mapper && this.label.source)
    return new Statement(sql, fillPlaceholders(params, placeholderValues), this.#types, rowMode, this.label)
  }

  #run(statement: Statement): Promise<QueryResult<unknown>> {
    const { client, logger } = this.#host
    logger?.logQuery(statement.sql, statement.args)
    return (this as unknown as PreparedQueryInternals).queryWithCache(statement.sql, statement.args, () =>
      client.query(statement),
    )
  }

  #toResult(result: QueryResult<unknown>): unknown {
    return this.#mapper ? this.#mapper(result.rows as unknown[][]) : result
  }

  #outdatesCache(): boolean {
    return this.#host.cache !== undefined && this.#metadata !== undefined && this.#metadata.type !== 'select'
  }

  async #invalidate(): Promise<void> {
    await this.#host.cache!.onMutate({ tables: this.#metadata!.tables })
  }
}
