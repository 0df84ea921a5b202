import { entityKind, type Logger, type Query, sql } from 'drizzle-orm'
import type { PgDialect, PgTransactionConfig, PreparedQueryConfig } from 'drizzle-orm/pg-core'
import * as pgCore from 'drizzle-orm/pg-core'
import type { SessionClient } from '../drizzle-shared/client-argument.js'
import { runTransaction } from '../drizzle-shared/transaction.js'
import type { PgloomDialect } from './dialect.js'
import type { QueryMode, ResultMapper } from './internals.js'
import { PgloomPreparedQuery, type QueryHost, queryError } from './prepared-query.js'

/** What a database's session shares with those of its transactions. */
export interface SessionSetup {
  readonly dialect: PgloomDialect
  readonly logger: Logger
  readonly paramsInErrors?: boolean | undefined
  /** Makes the handle that a `transaction` callback gets. */
  readonly toTransaction?: (session: PgloomSession) => unknown
}

/** Runs Drizzle's builders on one pool, connection or transaction. */
export class PgloomSession extends pgCore.PgAsyncSession implements QueryHost {
  static override readonly [entityKind]: string = 'PgloomSession'

  readonly client: SessionClient
  readonly logger: Logger
  readonly paramsInErrors: boolean | undefined
  readonly #setup: SessionSetup

  constructor(client: SessionClient, setup: SessionSetup) {
    super(setup.dialect as unknown as PgDialect)
    this.client = client
    this.logger = setup.logger
    this.paramsInErrors = setup.paramsInErrors
    this.#setup = setup
  }

  override prepareQuery<Config extends PreparedQueryConfig = PreparedQueryConfig>(
    query: Query,
    mode: QueryMode,
    _name?: string | boolean,
    mapper?: ResultMapper,
  ): PgloomPreparedQuery<Config> {
    return new PgloomPreparedQuery(this, query, this.#setup.dialect.labels.take(query), mode, mapper)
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
      async (tx) => {
        const session = this.on(tx)
        if (typeof config?.snapshot === 'string') {
          await session.execute(sql`set transaction snapshot ${config.snapshot}`.inlineParams())
        }
        return body(setup.toTransaction!(session) as never)
      },
      (cause) => queryError(this, 'commit', [], cause),
    )
  }
}
