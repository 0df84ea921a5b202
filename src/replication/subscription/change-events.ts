import type { AnyRow } from '../../client/queryable.js'

/** Starts a transaction. One that comes before the last one's `commit` means that the last one was cut. */
export interface BeginEvent {
  kind: 'begin'
  /** True when all existing rows follow. They replace whatever an earlier, unfinished snapshot gave. */
  snapshot: boolean
  /** 0 for the snapshot, and for the empty transaction that follows a message which nobody acknowledged. */
  xid: number
  /** Where the commit record starts: at or after the `lsn` of every earlier commit. */
  commitLsn: bigint
  commitTime: Date
  /** The replication origin, for a transaction that was itself replicated from elsewhere. */
  origin: string | undefined
}

export interface CommitEvent {
  kind: 'commit'
  /** What to give `ack`. It identifies the transaction, and rises from one to the next. */
  lsn: bigint
  xid: number
  commitTime: Date
}

interface RowEvent<Kind, Row, Old> {
  kind: Kind
  schema: string
  table: string
  /** The new values, except those named in `unchanged`. */
  row: Row
  /**
   * The former values: every column under `REPLICA IDENTITY FULL`, and otherwise the key columns alone.
   * An update that left the key as it was may then have none.
   */
  old: Old
  /** Columns with a large (TOAST) value that the update did not touch and the server did not send. */
  unchanged: readonly string[]
}

export type InsertEvent<Row = AnyRow> = RowEvent<'insert', Row, undefined>
export type UpdateEvent<Row = AnyRow> = RowEvent<'update', Partial<Row>, Partial<Row> | undefined>
export type DeleteEvent<Row = AnyRow> = RowEvent<'delete', undefined, Partial<Row>>
/** A row that existed when the slot was made. */
export type SnapshotEvent<Row = AnyRow> = RowEvent<'snapshot', Row, undefined>

export interface TruncateEvent {
  kind: 'truncate'
  tables: { schema: string; table: string }[]
  cascade: boolean
  restartIdentity: boolean
}

/** From `pg_logical_emit_message`. */
export interface MessageEvent {
  kind: 'message'
  /** When false, it stands between transactions, and is acknowledged by its own `lsn` or with the next commit. */
  transactional: boolean
  lsn: bigint
  prefix: string
  content: Buffer
}

export type ChangeEvent<Row = AnyRow> =
  | BeginEvent
  | InsertEvent<Row>
  | UpdateEvent<Row>
  | DeleteEvent<Row>
  | TruncateEvent
  | MessageEvent
  | CommitEvent
  | SnapshotEvent<Row>

export const NONE_UNCHANGED: readonly string[] = Object.freeze([])
