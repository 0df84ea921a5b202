import timers from 'node:timers'
import {
  type Connection,
  type QueryResult as CoreResult,
  DatabaseError,
  type FrontendOptions,
  type ManualTransaction,
  PgloomError,
  type Queryable,
} from 'pgloom'
import type { Frontend } from 'pgloom/protocol'
import type { TransactionStatus } from '../api/clients.js'
import { type Outcome, type Statement, send } from '../statement.js'
import type { Link } from './link.js'
import { type Control, splitAtControl } from './transaction-control.js'

const { setTimeout, clearTimeout } = timers

/** How long a client's transaction may sit still, with others waiting, before that is taken for a deadlock. */
const STALL_LIMIT_MS = 30_000

/**
 * A connection or a transaction on which any number of clients run. While one is between BEGIN and COMMIT
 * the others wait, so that its rollback undoes nothing of theirs.
 */
export class SharedSession {
  readonly handle: Queryable
  readonly #spare: SharedLink[] = []
  #holder: SharedLink | undefined
  #waiting: ((error?: Error) => void)[] = []
  #running = 0
  #stall: NodeJS.Timeout | undefined

  constructor(handle: Queryable) {
    this.handle = handle
  }

  acquire(): Link {
    return this.#spare.pop() ?? new SharedLink(this)
  }

  takeBack(link: SharedLink): void {
    this.#spare.push(link)
  }

  /** Runs a call of `link` once no other link's transaction is open. `holds` keeps the others out from then on. */
  async inTurn<Value>(link: SharedLink, holds: boolean, call: () => Promise<Value>, signal?: AbortSignal) {
    while (this.#holder && this.#holder !== link) await this.#turn(signal)
    if (holds) this.#holder = link
    this.#running++
    try {
      return await call()
    } finally {
      this.#running--
      this.#stall?.refresh()
    }
  }

  letOthersIn(link: SharedLink): void {
    if (this.#holder !== link) return
    this.#holder = undefined
    this.#wake(undefined)
  }

  #turn(signal: AbortSignal | undefined): Promise<void> {
    this.#stall ??= setTimeout(() => this.#running === 0 && this.#wake(stalled()), STALL_LIMIT_MS)
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      const abort = () => reject(signal!.reason)
      signal?.addEventListener('abort', abort)
      this.#waiting.push((error) => {
        signal?.removeEventListener('abort', abort)
        if (error) reject(error)
        else resolve()
      })
    })
  }

  #wake(error: Error | undefined): void {
    clearTimeout(this.#stall)
    this.#stall = undefined
    for (const resume of this.#waiting.splice(0)) resume(error)
  }
}

/** One client's share of the session. Its BEGIN is the handle's `begin()`: on a transaction, a savepoint. */
class SharedLink implements Link {
  readonly key = this
  readonly connection: Connection | undefined
  readonly #session: SharedSession
  #open: ManualTransaction | undefined
  #modes = ''
  #failed = false

  constructor(session: SharedSession) {
    this.#session = session
    this.connection = 'observe' in session.handle ? (session.handle as Connection) : undefined
  }

  get status(): TransactionStatus {
    return this.#open ? (this.#failed ? 'E' : 'T') : 'I'
  }

  async send(statement: Statement): Promise<Outcome> {
    const { signal } = statement.options
    // With arguments the server takes one statement only, and none that starts or ends a transaction.
    const parts = statement.args ? undefined : splitAtControl(statement.text)
    if (!parts) return this.#run((handle) => send(handle, statement), signal)
    const results: CoreResult[] = []
    for (const { text, control } of parts) {
      if (control) {
        const command = await this.#session.inTurn(this, true, () => this.#control(control), signal)
        results.push({ command, rowCount: 0, rows: [], fields: [] })
      } else {
        results.push(await this.#run((handle) => handle.query(text, undefined, statement.options), signal))
      }
    }
    return results
  }

  async withFrontend(fn: (frontend: Frontend) => Promise<void>, options: FrontendOptions): Promise<void> {
    if (splitAtControl(options.sql ?? '')) {
      throw refused('send BEGIN, COMMIT and ROLLBACK as plain text, and not through a Submittable')
    }
    return this.#run((handle) => handle.withFrontend(fn, options), options.signal)
  }

  release(): void {
    if (this.#open) void this.close().then(() => this.#session.takeBack(this))
    else this.#session.takeBack(this)
  }

  async close(): Promise<void> {
    if (this.#open) await this.#control({ kind: 'rollback', chain: false })
  }

  async #run<Value>(call: (handle: Queryable) => Promise<Value>, signal: AbortSignal | undefined) {
    try {
      const value = await this.#session.inTurn(
        this,
        false,
        () => call(this.#open ?? this.#session.handle),
        signal,
      )
      this.#failed = false
      return value
    } catch (error) {
      this.#failed ||= error instanceof DatabaseError
      throw error
    }
  }

  /** Gives the command that the server would answer with. As there, one out of place does nothing. */
  async #control(control: Control): Promise<string> {
    try {
      if (control.kind === 'prepare')
        throw refused('PREPARE TRANSACTION would end a transaction that is not its own')
      if (control.kind === 'begin') {
        if (!this.#open) await this.#begin(control.modes)
        return control.command
      }
      const wasOpen = this.#open !== undefined
      const command = await this.#end(control.kind)
      if (control.chain && wasOpen) await this.#begin(this.#modes)
      return command
    } finally {
      if (!this.#open) this.#session.letOthersIn(this)
    }
  }

  async #begin(modes: string): Promise<void> {
    const open = await this.#session.handle.begin()
    try {
      // The server refuses what a savepoint cannot have, such as another isolation level.
      if (modes) await open.query(`set transaction ${modes}`)
    } catch (error) {
      await open.rollback()
      throw error
    }
    this.#open = open
    this.#modes = modes
    this.#failed = false
  }

  async #end(kind: 'commit' | 'rollback'): Promise<string> {
    const open = this.#open
    this.#open = undefined
    try {
      await open?.[kind]()
      return kind.toUpperCase()
    } catch (error) {
      if (error instanceof PgloomError && error.code === 'TRANSACTION_ROLLED_BACK') return 'ROLLBACK'
      throw error
    }
  }
}

function refused(reason: string): PgloomError {
  return new PgloomError('INVALID_QUERY', `this client shares a pgloom connection or transaction: ${reason}`)
}

function stalled(): PgloomError {
  return new PgloomError(
    'CONNECTION_BUSY',
    `another client's transaction on the same pgloom connection has not moved for ${STALL_LIMIT_MS} ms, and may be waiting for this call; run the call on that client`,
  )
}
