import type { Readable, Writable } from 'node:stream'
import { callback, invalidOption } from '../option-checks.js'
import type { Frontend } from '../protocol/frontend.js'
import { runBatch } from './calls/batch.js'
import type { CallOptions } from './calls/call.js'
import { copyFrom } from './calls/copy-from.js'
import { copyIn } from './calls/copy-in.js'
import { copyOut } from './calls/copy-out.js'
import { describe } from './calls/describe.js'
import { lendFrontend } from './calls/lend-frontend.js'
import { type Answer, QueryJob } from './calls/query-job.js'
import { streamRows } from './calls/stream.js'
import type * as api from './queryable.js'
import type { Dispatcher } from './transactions/job.js'
import { OpenTransaction, runTransaction } from './transactions/transaction.js'

// biome-ignore lint/suspicious/noExplicitAny: the overloads of Queryable give these methods their types
type Overloaded = any

/** The methods of `Queryable`. Pools, connections and transactions differ only in their dispatcher. */
export class Handle implements api.Queryable {
  readonly #dispatcher: Dispatcher

  constructor(dispatcher: Dispatcher) {
    this.#dispatcher = dispatcher
  }

  static dispatcherOf(handle: api.Queryable): Dispatcher {
    if (handle instanceof Handle) return handle.#dispatcher
    throw invalidOption('connection', 'a pgloom connection', handle)
  }

  query(source: unknown, second?: unknown, third?: unknown): Overloaded {
    return this.#query('result', source, second, third)
  }

  queryOne(source: unknown, second?: unknown, third?: unknown): Overloaded {
    return this.#query('one', source, second, third)
  }

  queryMaybeOne(source: unknown, second?: unknown, third?: unknown): Overloaded {
    return this.#query('maybeOne', source, second, third)
  }

  #query(answer: Answer, source: unknown, second: unknown, third: unknown): Promise<unknown> {
    return QueryJob.run(this.#dispatcher, answer, source, second, optionsOf(source, second, third))
  }

  stream(source: unknown, second?: unknown, third?: unknown): Overloaded {
    return streamRows(this.#dispatcher, source, second, optionsOf(source, second, third))
  }

  batch(items: readonly api.BatchItem[], options?: api.QueryOptions): Overloaded {
    return runBatch(this.#dispatcher, items, options)
  }

  script(text: string, options?: api.ScriptOptions): Overloaded {
    return QueryJob.run(this.#dispatcher, 'script', text, undefined, { ...options, prepare: false })
  }

  async transaction<Result>(
    fn: (tx: api.Transaction) => Result | PromiseLike<Result>,
    options: api.TransactionOptions = {},
  ): Promise<Result> {
    const body = callback('the transaction callback', fn ?? null)
    return await runTransaction(this.#dispatcher, (open) => body(new Handle(open)), options, this.#nested)
  }

  async begin(options: api.BeginOptions = {}): Promise<api.ManualTransaction> {
    const open = await OpenTransaction.begin(this.#dispatcher, 'manual transaction', options, this.#nested)
    return new ManualTransaction(open)
  }

  get #nested(): boolean {
    return this.#dispatcher instanceof OpenTransaction
  }

  copyFrom(...[table, columns, rows, options]: Parameters<api.Queryable['copyFrom']>): Promise<number> {
    return copyFrom(this.#dispatcher, table, columns, rows, options)
  }

  copyIn(text: string, options?: api.CancelOptions): Writable {
    return copyIn(this.#dispatcher, text, options)
  }

  copyOut(text: string, options?: api.CancelOptions): Readable {
    return copyOut(this.#dispatcher, text, options)
  }

  describe(text: string, options?: api.CancelOptions): Promise<api.Description> {
    return describe(this.#dispatcher, text, options)
  }

  withFrontend(fn: (frontend: Frontend) => unknown, options?: api.FrontendOptions): Overloaded {
    return lendFrontend(this.#dispatcher, fn, options)
  }
}

/** Text has its arguments before its options; a builder has none. */
function optionsOf(source: unknown, second: unknown, third: unknown): CallOptions | undefined {
  return (typeof source === 'string' ? third : (third ?? second)) as CallOptions | undefined
}

class ManualTransaction extends Handle implements api.ManualTransaction {
  readonly #open: OpenTransaction

  constructor(open: OpenTransaction) {
    super(open)
    this.#open = open
  }

  commit(): Promise<void> {
    return this.#open.commit()
  }

  rollback(): Promise<void> {
    return this.#open.rollback(undefined)
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.rollback()
  }
}
