import {
  type DialectAdapter,
  type Driver,
  PostgresDialect,
  type PostgresDialectConfig,
  type QueryCompiler,
} from 'kysely'
import { checkConfig, type PgloomDialectConfig } from './config.js'
import { PgloomDriver } from './driver.js'
import { PgloomAdapter, PgloomQueryCompiler } from './internals.js'

/**
 * Runs Kysely on pgloom. It is a `PostgresDialect`, which is how other libraries tell what SQL to write.
 *
 * @example
 * import { Kysely } from 'kysely'
 * const db = new Kysely<{ book: { title: string } }>({ dialect: new PgloomDialect({ pool }) })
 */
export class PgloomDialect extends PostgresDialect {
  readonly #config: PgloomDialectConfig

  constructor(config: PgloomDialectConfig = {}) {
    // Only the driver that is replaced below would read this.
    super({} as PostgresDialectConfig)
    checkConfig(config)
    this.#config = { ...config }
  }

  override createDriver(): Driver {
    return new PgloomDriver(this.#config)
  }

  override createQueryCompiler(): QueryCompiler {
    return new PgloomQueryCompiler()
  }

  override createAdapter(): DialectAdapter {
    return new PgloomAdapter()
  }
}
