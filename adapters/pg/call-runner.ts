import timers from 'node:timers'
import { PgloomError } from 'pgloom'
import { CallQueue } from './call-queue.js'
import type { Callback } from './callbacks.js'
import { translated } from './errors.js'
import type { Link } from './links/link.js'
import { type FullQueryConfig, StatementNames } from './query-config.js'
import { needsRawMessages, present, toStatement } from './statement.js'
import type { Connection } from './submittables/connection.js'
import { Query } from './submittables/query.js'
import { type FullSubmittable, Submission } from './submittables/submission.js'
import type { TypeOverrides } from './type-overrides.js'

const { setTimeout, clearTimeout } = timers

export interface CallSettings {
  readonly types: TypeOverrides
  readonly binary: boolean
  readonly timeoutMs: number | undefined
}

/** Runs one client's queries and Submittables on whichever link it has when their turn comes. */
export class CallRunner {
  readonly queue: CallQueue
  readonly #settings: CallSettings
  readonly #connection: Connection
  readonly #names = new StatementNames()
  readonly #stopper = new AbortController()
  #link: Link | undefined
  #submission: Submission | undefined
  /** Why the calls that have not started never will. */
  #refusal: (() => Error) | undefined

  constructor(settings: CallSettings, connection: Connection, onDrain: () => void) {
    this.#settings = settings
    this.#connection = connection
    this.queue = new CallQueue(onDrain)
  }

  get link(): Link | undefined {
    return this.#link
  }

  use(link: Link | undefined): void {
    this.#link = link
    this.queue.open()
  }

  /** Fails the calls that have not started. */
  refuse(refusal: () => Error): void {
    this.#refusal ??= refusal
    this.queue.open()
  }

  /** Fails the running call too, and cancels it on the server. */
  stop(refusal: () => Error): void {
    this.refuse(refusal)
    this.#stopper.abort(refusal())
    this.#submission?.interrupt(refusal())
  }

  query(config: FullQueryConfig, callback: Callback): void {
    this.queue.add(() =>
      this.#query(config).then(
        (result) => () => callback(null, result),
        (error) => () => callback(error),
      ),
    )
  }

  submit(submittable: FullSubmittable): void {
    this.queue.add(() => this.#submit(submittable))
  }

  async #query(config: FullQueryConfig): Promise<unknown> {
    const { types, binary, timeoutMs } = this.#settings
    const link = this.#usableLink()
    const text = this.#names.textOf(config)
    let result: unknown
    if (needsRawMessages(config, binary)) result = await this.#queryRaw({ ...config, text })
    else {
      const statement = toStatement(config, text, config.query_timeout || timeoutMs, this.#stopper.signal)
      const outcome = await link.send(statement).catch((error) => Promise.reject(translated(error)))
      result = present(outcome, config, types)
    }
    if (config.name) this.#names.remember(config.name, text)
    return result
  }

  async #queryRaw(config: FullQueryConfig & { text: string }): Promise<unknown> {
    let outcome: unknown[] = []
    const query = new Query(config, (...given) => {
      outcome = given
    })
    const finish = await this.#submit(query as unknown as FullSubmittable)
    finish()
    if (outcome[0]) throw outcome[0]
    return outcome[1]
  }

  /** Resolves to what tells the Submittable that it has finished. */
  async #submit(submittable: FullSubmittable): Promise<() => void> {
    const { types, binary, timeoutMs } = this.#settings
    if (submittable._result) submittable._result._types ??= types
    if (binary) submittable.binary = true
    const submission = new Submission(submittable, this.#connection)
    const limitMs = submittable.query_timeout || timeoutMs
    const expire = () => submission.interrupt(new PgloomError('QUERY_TIMEOUT', 'Query read timeout'))
    const timer = limitMs ? setTimeout(expire, limitMs) : undefined
    try {
      const link = this.#usableLink()
      this.#submission = submission
      await submission.run(link)
      this.#submission = undefined
      return () => submission.finish()
    } catch (refusal) {
      return () => submission.interrupt(refusal)
    } finally {
      clearTimeout(timer)
    }
  }

  #usableLink(): Link {
    if (this.#refusal) throw this.#refusal()
    if (this.#link) return this.#link
    throw new PgloomError(
      'CONNECTION_RELEASED',
      'this client has been released; get another from pool.connect()',
    )
  }
}
