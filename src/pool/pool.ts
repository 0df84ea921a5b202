import { ClientContext, urlAndOptions } from '../client/client-options.js'
import { Handle } from '../client/handle.js'
import type { CancelOptions } from '../client/queryable.js'
import { Interruption } from '../client/transactions/interruption.js'
import { Claim, type Scope } from '../client/transactions/scope.js'
import { PgloomError } from '../errors.js'
import { duration } from '../option-checks.js'
import type { PoolStats } from '../tracing/tracer.js'
import { AcquiredConnection, LeaseHandle } from './lease.js'
import { Listeners } from './listeners.js'
import type { Lease, Listener, ListenOptions, Pool, PoolConnection } from './pool-api.js'
import { type PoolOptions, poolConfig } from './pool-options.js'
import { Scheduler } from './scheduler.js'

/**
 * Makes a pool. It returns at once, and connects as it needs to.
 *
 * @example
 * const pool = createPool(process.env.DATABASE_URL, { max: 20 })
 * const { rows } = await pool.query('select title from book where author_id = $1', [7])
 */
export function createPool(url?: string | URL, options?: PoolOptions): Pool
export function createPool(options: PoolOptions): Pool
export function createPool(first?: string | URL | PoolOptions, second?: PoolOptions): Pool {
  const [url, options] = urlAndOptions(first, second)
  return new PoolHandle(new Scheduler(new ClientContext(url, options), poolConfig(options)))
}

class PoolHandle extends Handle implements Pool {
  readonly #scheduler: Scheduler
  readonly #listeners: Listeners
  readonly #trace: unknown
  #ending: Promise<void> | undefined

  constructor(scheduler: Scheduler) {
    super(scheduler)
    const { context, config } = scheduler
    this.#scheduler = scheduler
    this.#listeners = new Listeners(context, config)
    this.#trace = context.tracer?.poolStart?.({ server: context.settings.server, stats: () => this.stats() })
  }

  async acquire(options?: CancelOptions): Promise<PoolConnection> {
    return new AcquiredConnection(await this.#claim(options))
  }

  async withConnection<Result>(
    fn: (connection: PoolConnection) => Result | PromiseLike<Result>,
    options?: CancelOptions,
  ): Promise<Result> {
    const scope = await this.#claim(options)
    const connection = new AcquiredConnection(scope)
    try {
      return await scope.run(() => fn(connection))
    } finally {
      connection.release()
    }
  }

  async #claim(options: CancelOptions | undefined): Promise<Scope> {
    const interruption = Interruption.of(options)
    try {
      return await new Claim('connection', undefined).submitTo(this.#scheduler, interruption)
    } finally {
      interruption?.dispose()
    }
  }

  lease(): Lease {
    return new LeaseHandle(this.#scheduler)
  }

  listen(channel: string, handler: (payload: string) => unknown, options?: ListenOptions): Promise<Listener> {
    return this.#listeners.listen(channel, handler, options)
  }

  async notify(channel: string, payload = ''): Promise<void> {
    await this.query('select pg_catalog.pg_notify($1, $2)', [channel, payload])
  }

  stats(): PoolStats {
    return this.#scheduler.stats()
  }

  async end({ timeoutMs = 10_000 }: { timeoutMs?: number } = {}): Promise<void> {
    const forced = () =>
      new PgloomError('POOL_ENDED', `the pool was ended, and this had not finished ${timeoutMs} ms later`)
    // Every call sets its own deadline, so a second can hurry the first.
    const delayMs = timeoutMs === 0 ? 0 : duration('timeoutMs', timeoutMs)
    const deadline = setTimeout(() => this.#scheduler.closeByForce(forced), delayMs)
    this.#ending ??= Promise.all([this.#scheduler.drain(), this.#listeners.end()]).then(() => {
      this.#scheduler.context.tracer?.poolEnd?.(this.#trace)
    })
    await this.#ending
    clearTimeout(deadline)
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end()
  }
}
