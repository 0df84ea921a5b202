// The part of pgloom's interface that programs use, done the slow and plain way on node-postgres: every
// statement is parsed afresh, alone on its connection, and every transaction is spelled out in SQL.
import pg from 'pg'
import { copyOf } from './arguments.js'

const rolledBack = () => Object.assign(new Error('rolled back'), { code: 'TRANSACTION_ROLLED_BACK' })

/** A connection, transaction or savepoint. Calls run in the order in which they were made. */
class Session {
  #client
  #depth
  #last = Promise.resolve()

  constructor(client, depth = 0) {
    this.#client = client
    this.#depth = depth
  }

  #inTurn(run) {
    const result = this.#last.then(run)
    this.#last = result.catch(() => {})
    return result
  }

  query(text, args) {
    const values = copyOf(args)
    return this.#inTurn(async () => [await this.#client.query(text, values)].flat().at(-1))
  }

  script(text) {
    return this.#inTurn(async () => [await this.#client.query(text)].flat())
  }

  stream(text, args) {
    return rowsOf(this.query(text, args))
  }

  batch(given) {
    const items = copyOf(given)
    const run = async () => {
      const results = []
      for (const [batchIndex, [text, args]] of items.entries()) {
        const failed = (error) => Promise.reject(Object.assign(error, { batchIndex }))
        results.push(await this.#client.query(text, args).catch(failed))
      }
      return results
    }
    return this.#inTurn(async () => ((await this.#inBlock()) ? run() : this.#enclose(run)))
  }

  transaction(run) {
    return this.#inTurn(() => this.#enclose(run))
  }

  /** The client hears of the new status only after a failed call has rejected, so ask again. */
  async #inBlock() {
    await this.#client.query('')
    return this.#client.getTransactionStatus() !== 'I'
  }

  async #enclose(run) {
    const name = `level_${this.#depth}`
    const [open, commit, rollback] = this.#depth
      ? [`savepoint ${name}`, `release ${name}`, `rollback to ${name}; release ${name}`]
      : ['begin', 'commit', 'rollback']
    await this.#client.query(open)
    const inner = new Session(this.#client, this.#depth + 1)
    try {
      const result = await run(inner)
      const { command } = await inner.query(commit).catch((error) => {
        throw error.code === '25P02' ? rolledBack() : error
      })
      if (command === 'ROLLBACK') throw rolledBack()
      return result
    } catch (error) {
      await inner.query(rollback)
      throw error
    }
  }
}

async function* rowsOf(result) {
  yield* (await result).rows
}

class Pool {
  #pool
  #settings

  constructor(pool, settings) {
    this.#pool = pool
    this.#settings = settings
  }

  withSettings(settings) {
    return new Pool(this.#pool, { ...this.#settings, ...settings })
  }

  async withConnection(run) {
    const client = await this.#pool.connect()
    try {
      return await run(new Session(client))
    } finally {
      client.release()
    }
  }

  transaction(run) {
    return this.withConnection((session) =>
      session.transaction(async (tx) => {
        for (const setting of Object.entries(this.#settings ?? {})) {
          await tx.query('select set_config($1, $2, true)', setting).catch((error) => {
            throw Object.assign(error, { inSettings: true })
          })
        }
        return run(tx)
      }),
    )
  }

  #call(method, given) {
    const args = copyOf(given)
    return this[this.#settings ? 'transaction' : 'withConnection']((session) => session[method](...args))
  }

  query = (...args) => this.#call('query', args)
  script = (...args) => this.#call('script', args)
  batch = (...args) => this.#call('batch', args)
  stream = (...args) => rowsOf(this.query(...args))
  end = () => this.#pool.end()
}

export const oracle = {
  createPool: (connectionString, { max }) =>
    new Pool(new pg.Pool({ connectionString, max }).on('error', () => {})),
  async connect(url) {
    const client = new pg.Client(url).on('error', () => {})
    await client.connect()
    return Object.assign(new Session(client), { end: () => client.end() })
  },
  prepareAll: async () => {},
}
