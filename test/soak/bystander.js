// The callers of strangers.js who want nothing that is locked or slow, and so should never fail or wait.
import assert from 'node:assert/strict'
import { seededRandom } from '../support/seeded-random.js'

const WHO = `select $1::int as token, current_user::text as role, current_setting('lock_timeout') as "lockTimeout",
  coalesce(current_setting('app.tenant', true), '') as tenant`
const DOCS = 'select tenant from doc'
export const ECHO = 'select $1::int as token, id from counter where id = $2'
export const ADD = 'update counter set n = n + $2 where id = $1'
const APPEND = 'insert into log (id, n) values ($1, $2)'

export const gaveUp = ({ code }) => code === 'QUERY_TIMEOUT' || code === 'QUERY_ABORTED'

/** What each id's writes should add up to. Amounts vary, so that a lost and a doubled write do not cancel. */
export class Ledger {
  #totals = new Map()

  /** Counts a write once it has resolved. With the server in reach, one that rejects has stored nothing. */
  async record(id, amount, write) {
    await write
    this.#totals.set(id, (this.#totals.get(id) ?? 0) + amount)
  }

  async check(admin) {
    const tables = ['counter', 'guarded', 'log', 'triggered', 'deferred']
    const { rows } = await admin.query(`
      select id, sum(n)::float8 as total
      from (${tables.map((table) => `select id, n from ${table}`).join(' union all ')}) writes
      group by id having sum(n) > 0`)
    const stored = new Map(rows.map(({ id, total }) => [id, total]))
    assert.deepEqual(stored, this.#totals, 'each write took effect exactly once')
  }
}

export class Bystander {
  calls = 0
  timesGivenUp = 0
  #longestMs = 0
  #pool
  #ledger
  #random

  /** Its `id` is its own row of `counter`, and its tenant. */
  constructor(id, { pool, ledger, seed }) {
    this.id = id
    this.#pool = pool
    this.#ledger = ledger
    this.#random = seededRandom(seed * 1000 + id)
  }

  /** The longest that a call has taken since this was last asked. */
  takeLongestMs() {
    const longest = this.#longestMs
    this.#longestMs = 0
    return longest
  }

  /** `scene.harmlessCall`, when set, runs the text that is blocking others, with arguments that do not block. */
  async work(scene) {
    while (scene.running) {
      const start = performance.now()
      await this.#call(scene)
      this.#longestMs = Math.max(this.#longestMs, performance.now() - start)
      this.calls++
    }
  }

  #call(scene) {
    const way = this.#random(20)
    if (this.id % 8 === 0) return this.#impatiently()
    if (way < 3 && scene.harmlessCall) return scene.harmlessCall(this.id)
    if (way < 7) return this.#asTenant()
    if (way < 9) return this.#who(this.#pool, { role: 'postgres', tenant: '' })
    if (way < 13) return this.#write(this.#pool, this.#random.pick([ADD, APPEND]))
    return this.#echo(way < 16 ? { timeoutMs: 120_000 } : undefined)
  }

  async #echo(options) {
    const token = this.#random(1e9)
    assert.deepEqual(await this.#pool.queryOne(ECHO, [token, this.id], options), { token, id: this.id })
  }

  #write(db, text, options) {
    const amount = 1 + this.#random(1000)
    return this.#ledger.record(this.id, amount, db.query(text, [this.id, amount], options))
  }

  async #who(db, expected) {
    const token = this.#random(1e9)
    assert.deepEqual(await db.queryOne(WHO, [token]), { token, lockTimeout: '0', ...expected })
  }

  async #asTenant() {
    const tenant = String(this.id)
    const mine = this.#pool.withSettings({ role: 'member', 'app.tenant': tenant })
    const way = this.#random(12)
    if (way < 3) return this.#who(mine, { role: 'member', tenant })
    if (way < 6) return this.#write(mine, APPEND)
    let result
    if (way === 6) result = await mine.transaction((tx) => tx.query(DOCS))
    else if (way === 7) [result] = await mine.batch([DOCS])
    else result = await mine.query(DOCS)
    assert.deepEqual(result.rows, [{ tenant }])
  }

  /** Gives up about when the answer is due, so that its cancel races with the next statement. */
  async #impatiently() {
    const ms = 1 + this.#random(this.#random(4) ? 200 : 5)
    const options = this.#random(2) ? { timeoutMs: ms } : { signal: AbortSignal.timeout(ms) }
    try {
      await (this.#random(2) ? this.#echo(options) : this.#write(this.#pool, APPEND, options))
    } catch (error) {
      if (!gaveUp(error)) throw error
      this.timesGivenUp++
    }
  }
}
