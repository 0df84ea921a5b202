import {
  type DatabaseIntrospector,
  type Dialect,
  type DialectAdapter,
  type Driver,
  type Kysely,
  PostgresAdapter,
  PostgresIntrospector,
  type QueryCompiler,
} from 'kysely'
import { checkConfig, type PgloomDialectConfig } from './config.js'
import { PgloomDriver } from './driver.js'
import { PgloomQueryCompiler } from './handover.js'

/**
 * Runs Kysely on pgloom.
 *
 * @example
 * import { Kysely } from 'kysely'
 * const db = new Kysely<{ book: { title: string } }>({ dialect: new PgloomDialect({ pool }) })
 */
export class PgloomDialect implements Dialect {
  readonly #config: PgloomDialectConfig
  /** Kysely makes its compiler right after its driver, which pairs the two. */
  #lastDriver: PgloomDriver | undefined

  constructor(config: PgloomDialectConfig = {}) {
    checkConfig(config)
    this.#config = { ...config }
  }

  createDriver(): Driver {
    this.#lastDriver = new PgloomDriver(this.#config)
    return this.#lastDriver
  }

  createQueryCompiler(): QueryCompiler {
    return new PgloomQueryCompiler(this.#lastDriver)
  }

  createAdapter(): DialectAdapter {
    return new PostgresAdapter()
  }

  createIntrospector(db: Kysely<unknown>): DatabaseIntrospector {
    return new PostgresIntrospector(db)
  }
}
