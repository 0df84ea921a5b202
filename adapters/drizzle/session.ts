import { DrizzleQueryError, entityKind, type Logger, type Query, type SQL } from 'drizzle-orm'
import type { Cache } from 'drizzle-orm/cache/core'
import type { WithCacheConfig } from 'drizzle-orm/cache/core/types'
import {
  type PgDialect,
  PgSession,
  type PgTransactionConfig,
  type PreparedQueryConfig,
  type SelectedFieldsOrdered,
} from 'drizzle-orm/pg-core'
import type { SessionClient } from '../drizzle-shared/client-argument.js'
import { type LabelRelay, labelOf } from '../drizzle-shared/statement-label.js'
import { runTransaction } from '../drizzle-shared/transaction.js'
import { countedSource, type QueryMetadata } from './internals.js'
import { PgloomPreparedQuery, type QueryHost, type ResultMapper } from './prepared-query.js'

/** What a database's session shares with those of its transactions. */
export interface SessionSetup {
  readonly dialect: PgDialect
  readonly labels: LabelRelay
  readonly logger?: Logger | undefined
  readonly cache?: Cache | undefined
  /** Makes the handle that a `transaction` callback gets. */
  readonly toTransaction?: (session: PgloomSession) => unknown
}

/** Runs Drizzle's builders on one pool, connection or transaction. */
export class PgloomSession extends PgSession implements QueryHost {
  static override readonly [entityKind]: string = 'PgloomSession'

  readonly client: SessionClient
  readonly logger: Logger | undefined
  readonly cache: Cache | undefined
  readonly #setup: SessionSetup

  constructor(client: SessionClient, setup: SessionSetup) {
    super(setup.dialect)
    this.client = client
    this.logger = setup.logger
    this.cache = setup.cache
    this.#setup = setup
  }

  override prepareQuery<Config extends PreparedQueryConfig = PreparedQueryConfig>(
    query: Query,
    fields: SelectedFieldsOrdered | undefined,
    _name?: string,
    _isResponseInArrayMode?: boolean,
    resultMapper?: ResultMapper,
    metadata?: QueryMetadata,
    cacheConfig?: WithCacheConfig,
  ): PgloomPreparedQuery<Config> {
    const label = this.#setup.labels.take(query)
    return new PgloomPreparedQuery(this, query, label, resultMapper ?? fields, metadata, cacheConfig)
  }

  prepareCount(statement: SQL): PgloomPreparedQuery<PreparedQueryConfig & { execute: number }> {
    const label = labelOf('SELECT', countedSource(statement))
    return new PgloomPreparedQuery(this, this.dialect.sqlToQuery(statement), label, readCount)
  }

  override async count(statement: SQL): Promise<number> {
    return this.prepareCount(statement).execute()
  }

  /** The same session on another client. */
  on(client: SessionClient): PgloomSession {
    return new PgloomSession(client, this.#setup)
  }

  override transaction<Result>(body: (tx: never) => Promise<Result>, config?: PgTransactionConfig) {
    const setup = this.#setup
    return runTransaction(
      this.client,
      config,
      (tx) => body(setup.toTransaction!(this.on(tx)) as never),
      (cause) => new DrizzleQueryError('commit', [], cause as Error),
    )
  }
}

const readCount: ResultMapper = (rows) => Number(rows[0]![0])
