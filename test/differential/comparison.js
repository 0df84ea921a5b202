// Runs programs on node-postgres and on pgloom under each `statements` mode, each in a database of its own.
import { randomBytes } from 'node:crypto'
import pg from 'pg'
import { differenceFromPg, differenceInRefusals } from './compare.js'
import { Interpreter } from './interpret.js'
import { oracle } from './oracle.js'
import { CREATE_ROLES, createSchema, readTables } from './schema.js'
import { shrink } from './shrink.js'

export const MODES = ['unnamed', 'auto', 'cached']
const HUNG_MS = 60_000
const NAMED_BIND = /^F\t\d+\tBind\t "[^"]*" "[^"]/

async function pgClient(url) {
  const client = new pg.Client(url)
  await client.connect()
  return client
}

export class Comparison {
  /** For each mode, how many statements were run and how many of them by name. */
  binds = Object.fromEntries(MODES.map((mode) => [mode, { all: 0, named: 0 }]))
  #pgloom
  #databases
  #startPooler

  /**
   * `serverUrl` is a superuser's, on a throwaway server. `pgloom` is the module under test.
   * `startPooler(url)` puts a pooler in front of it for each run, and gives `{ url, stop }`.
   */
  static async start(serverUrl, pgloom, startPooler) {
    const creator = await pgClient(serverUrl)
    await creator.query(CREATE_ROLES)
    const databases = {}
    for (const mode of ['pg', ...MODES]) {
      const url = new URL(serverUrl)
      url.pathname = `differential_${randomBytes(6).toString('hex')}`
      await creator.query(`create database ${url.pathname.slice(1)}`)
      databases[mode] = { url: url.href, admin: await pgClient(url.href) }
    }
    await creator.end()
    return new Comparison(pgloom, databases, startPooler)
  }

  constructor(pgloom, databases, startPooler) {
    this.#startPooler = startPooler
    this.#pgloom = pgloom
    this.#databases = databases
  }

  end() {
    return Promise.all(Object.values(this.#databases).map(({ admin }) => admin.end()))
  }

  /** Gives the first difference as `{ program, mode, kind, place, detail }`, or nothing. */
  async check(program, modes = MODES) {
    const [expected, ...actual] = await Promise.all(['pg', ...modes].map((mode) => this.#run(program, mode)))
    for (const [index, mode] of modes.entries()) {
      const difference =
        differenceFromPg(expected, actual[index]) ?? differenceInRefusals(expected, actual[0], actual[index])
      if (difference) return { program, mode, ...difference }
    }
  }

  /** The smallest program found within `limitMs` that fails in the same way. */
  shrink(failure, limitMs) {
    const { kind, mode } = failure
    const modes = kind.includes('unnamed') ? ['unnamed', mode] : [mode]
    const check = async (program) => {
      const found = await this.check(program, modes)
      return found?.kind === kind ? found : undefined
    }
    return shrink(failure, check, limitMs)
  }

  #options({ handle, cacheSize }, mode) {
    const write = (line) => {
      if (!line.includes('\tBind\t')) return
      this.binds[mode].all++
      if (NAMED_BIND.test(line)) this.binds[mode].named++
    }
    return {
      ...(handle === 'pool' && { max: 3 }),
      ...(cacheSize && { statementCacheSize: cacheSize }),
      // 'auto' is the default.
      ...(mode !== 'auto' && { statements: mode }),
      types: { timestamp: 'local', date: 'local' },
      wireTrace: { write, suppressTimestamps: true },
    }
  }

  async #run(program, mode) {
    const { url, admin } = this.#databases[mode]
    const driver = mode === 'pg' ? oracle : this.#pgloom
    await admin.query(createSchema(program.types))
    const pooler = mode === 'pg' ? undefined : await this.#startPooler?.(url)
    const db = await driver[program.handle === 'pool' ? 'createPool' : 'connect'](
      pooler?.url ?? url,
      this.#options(program, mode),
    )
    const interpreter = new Interpreter(driver, admin)
    let timer
    const hung = new Promise((_, reject) => {
      timer = setTimeout(
        () => reject(Object.assign(new Error('a call never ended'), { code: 'HUNG' })),
        HUNG_MS,
      )
    })
    const ending = await Promise.race([interpreter.run(db, program.steps).then(() => db.end()), hung]).then(
      () => ({ value: 'ended' }),
      (error) => ({ error }),
    )
    clearTimeout(timer)
    if (ending.error && mode === 'pg') throw ending.error
    if (ending.error) db.end({ timeoutMs: 0 }).catch(() => {})
    await pooler?.stop()
    await this.#untilAlone(admin, Boolean(ending.error))
    const tables = (await readTables(admin)).map(([name, value]) => [`table ${name}`, { value }])
    return new Map([...interpreter.outcomes, ['the end', ending], ...tables])
  }

  /** A backend drops its temporary tables as it exits, which could deadlock with the next program's set-up. */
  async #untilAlone(admin, force) {
    const sql = `select pg_sleep(0.002), case when $1 then pg_terminate_backend(pid) end from pg_stat_activity
      where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'`
    while ((await admin.query(sql, [force])).rowCount > 0);
  }
}
