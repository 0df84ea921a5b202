import type { Readable, Writable } from 'node:stream'
import type { Frontend } from '../protocol/frontend.js'
import type { Field } from '../protocol/reply-readers.js'
import type { QueryRewriter } from '../sql/query-rewriter.js'
import type { ServerInfo } from '../tracing/tracer.js'
import type { StandardSchema } from '../types/standard-schema.js'
import type { TypeOptions } from '../types/type-options.js'
import type { ConnectionObserver, TransactionStatus } from './session/session.js'

// biome-ignore lint/suspicious/noExplicitAny: plain SQL says nothing of its columns' types
export type AnyRow = Record<string, any>

export interface QueryResult<Row = AnyRow> {
  rows: Row[]
  /** The rows returned or affected; 0 for a command that counts none. */
  rowCount: number
  /** The first word of the server's command tag, such as `SELECT` or `CREATE`. */
  command: string
  fields: readonly Field[]
}

export interface CancelOptions {
  /** Ends the wait for a connection, or cancels the running statement. */
  signal?: AbortSignal | undefined
  /** The same, this long after the call. */
  timeoutMs?: number | undefined
}

export interface QueryOptions extends CancelOptions {
  rowMode?: 'array' | 'object'
  /** False keeps the statement out of the server's prepared statements. */
  prepare?: boolean
  types?: TypeOptions
}

export interface StreamOptions extends QueryOptions {
  /** Rows fetched at a time. By default, about a megabyte's worth and at most 2,000. */
  chunkSize?: number
}

/** Options for a call that returns no rows of one shape. */
export interface ScriptOptions extends CancelOptions {
  types?: TypeOptions
}

export interface FrontendOptions extends CancelOptions {
  /** The statement that the messages will carry, for the call's span. */
  sql?: string | undefined
}

export type Args = readonly unknown[] | QueryRewriter | undefined

type Validated<Options, Row> = Options & { schema: StandardSchema<Row> }
type AsArrays<Options> = Options & { rowMode: 'array' }

interface Shapes<Row> {
  result: Promise<QueryResult<Row>>
  one: Promise<Row>
  maybeOne: Promise<Row | undefined>
  stream: AsyncIterableIterator<Row>
}

/** The ways to call `query` and its kin: text with arguments, or a builder. */
export interface QueryMethod<Shape extends keyof Shapes<unknown>, Options = QueryOptions> {
  <Row>(builder: QueryRewriter, options: Validated<Options, Row>): Shapes<Row>[Shape]
  <Row extends unknown[] = unknown[]>(builder: QueryRewriter, options: AsArrays<Options>): Shapes<Row>[Shape]
  <Row>(builder: QueryRewriter<Row>, options?: Options): Shapes<Row>[Shape]
  <Row>(text: string, args: Args, options: Validated<Options, Row>): Shapes<Row>[Shape]
  <Row extends unknown[] = unknown[]>(
    text: string,
    args: Args,
    options: AsArrays<Options>,
  ): Shapes<Row>[Shape]
  <Row = AnyRow>(text: string, args?: Args, options?: Options): Shapes<Row>[Shape]
}

/** What one item of a batch may set for itself. */
export type BatchItemOptions = Pick<QueryOptions, 'rowMode' | 'types'> & { schema?: StandardSchema }

export type BatchItem =
  | QueryRewriter
  | string
  | readonly [builder: QueryRewriter, options: BatchItemOptions]
  | readonly [text: string, args?: Args, options?: BatchItemOptions]

type BatchRow<Item> = Item extends readonly [...unknown[], { schema: StandardSchema<infer Row> }]
  ? Row
  : Item extends readonly [...unknown[], { rowMode: 'array' }]
    ? unknown[]
    : Item extends QueryRewriter<infer Row> | readonly [QueryRewriter<infer Row>, unknown]
      ? Row
      : AnyRow

export type BatchResults<Items extends readonly BatchItem[]> = {
  -readonly [Index in keyof Items]: QueryResult<BatchRow<Items[Index]>>
}

export interface Description {
  parameters: { dataTypeID: number; typeName: string }[]
  fields: (Field & { typeName: string })[]
}

export interface BeginOptions {
  isolation?: 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable' | undefined
  readOnly?: boolean | undefined
  deferrable?: boolean | undefined
}

export interface TransactionOptions extends BeginOptions {
  /** How many more times to run the callback after a serialization failure or a deadlock. */
  retries?: number
}

export type CopyRow = readonly unknown[] | object

/** A table's name, where a dot separates schema and table, or its parts taken as they are. */
export type TableName = string | readonly string[]

/** What a pool, a connection and a transaction can all do. */
export interface Queryable {
  /**
   * Runs a statement. Text with several statements and no arguments gives the last one's result.
   *
   * @example
   * const { rows } = await pool.query('select title from book where author_id = $1', [7])
   */
  query: QueryMethod<'result'>
  /** The only row. Rejects when there is none, or more than one. */
  queryOne: QueryMethod<'one'>
  /** The only row, or undefined. Rejects when there is more than one. */
  queryMaybeOne: QueryMethod<'maybeOne'>
  /** The rows, fetched as they are consumed. Nothing runs before the first is asked for. */
  stream: QueryMethod<'stream', StreamOptions>
  /** Runs the items in one round trip, all or nothing. */
  batch<const Items extends readonly BatchItem[]>(
    items: Items,
    options?: QueryOptions,
  ): Promise<BatchResults<Items>>
  /** Runs any number of statements over the simple protocol, and gives each one's result. */
  script(text: string, options?: ScriptOptions): Promise<QueryResult[]>
  /**
   * Commits when `fn` resolves and rolls back when it rejects. Inside a transaction it is a savepoint.
   *
   * @example
   * await pool.transaction((tx) => tx.query('delete from book'), { isolation: 'serializable', retries: 3 })
   */
  transaction<Result>(
    fn: (tx: Transaction) => Result | PromiseLike<Result>,
    options?: TransactionOptions,
  ): Promise<Result>
  /** Starts a transaction or savepoint that the caller must end. Prefer `transaction`. */
  begin(options?: BeginOptions): Promise<ManualTransaction>
  /** Loads rows with COPY, all or nothing, and gives their count. */
  copyFrom(
    table: TableName,
    columns: readonly string[],
    rows: Iterable<CopyRow> | AsyncIterable<CopyRow>,
    options?: ScriptOptions,
  ): Promise<number>
  /** Runs `COPY … FROM STDIN` with the bytes written. `rowCount` is set when it finishes. */
  copyIn(text: string, options?: CancelOptions): Writable & { rowCount?: number }
  /** Runs `COPY … TO STDOUT`. `rowCount` is set when it ends. */
  copyOut(text: string, options?: CancelOptions): Readable & { rowCount?: number }
  /** The types of a statement's parameters and columns. The statement is not run. */
  describe(text: string, options?: CancelOptions): Promise<Description>
  /**
   * Lends `fn` the session's raw messages. It must leave nothing unanswered: a session that it does not hand
   * back at a ReadyForQuery is closed.
   *
   * @example
   * await pool.withFrontend(async (frontend) => {
   *   frontend.send({ type: 'Query', sql: 'select 1' })
   *   await frontend.flush()
   *   while ((await frontend.receive()).type !== 'ReadyForQuery');
   * })
   */
  withFrontend<Result>(
    fn: (frontend: Frontend) => Result | PromiseLike<Result>,
    options?: FrontendOptions,
  ): Promise<Result>
}

/** The handle that a `transaction` callback gets. It rejects all use once that has finished. */
export interface Transaction extends Queryable {}

/** A transaction from `begin`. Disposing of one that is still open rolls it back. */
export interface ManualTransaction extends Transaction, AsyncDisposable {
  /** Rejects if the server rolled back instead. Either way the transaction is over. */
  commit(): Promise<void>
  /** Does nothing when the transaction is already over. */
  rollback(): Promise<void>
}

/** One session with the server. Calls run in the order in which they were made. */
export interface Connection extends Queryable, AsyncDisposable {
  readonly server: ServerInfo
  /** The backend's process id, as in `pg_stat_activity`. */
  readonly processId: number
  /** The caller's own notes on this session. They last as long as it does, across acquires. */
  readonly locals: Map<unknown, unknown>
  /** The settings that the server reports, such as `server_version` and `TimeZone`, as they are now. */
  readonly parameters: ReadonlyMap<string, string>
  /** As of the last reply. */
  readonly transactionStatus: TransactionStatus
  /** Tells `observer` of notices, notifications, settings and the close, until the returned function is called. */
  observe(observer: ConnectionObserver): () => void
  /** Closes the session once the calls already made have finished. */
  end(): Promise<void>
}
