// The messages of the pgoutput plugin, under the names of "Logical Replication Message Formats".

/** A column's text form, its binary form, null for NULL, or undefined for an unchanged TOAST value. */
export type TupleValue = string | Buffer | null | undefined

export interface RelationColumn {
  name: string
  dataTypeID: number
  dataTypeModifier: number
  /** Whether it is part of the replica identity. */
  key: boolean
}

interface Streamable {
  /** The (sub)transaction, between StreamStart and StreamStop; otherwise undefined. */
  xid: number | undefined
}

interface Committed {
  /** Where the commit record starts. */
  commitLsn: bigint
  /** Where it ends. This is the position to report as flushed. */
  endLsn: bigint
  commitTime: Date
}

interface Prepared {
  prepareLsn: bigint
  endLsn: bigint
  prepareTime: Date
  xid: number
  gid: string
}

interface Bodies {
  Begin: { commitLsn: bigint; commitTime: Date; xid: number }
  Commit: Committed
  Origin: { originLsn: bigint; name: string }
  Relation: Streamable & {
    relationId: number
    schema: string
    table: string
    replicaIdentity: 'default' | 'nothing' | 'full' | 'index'
    columns: RelationColumn[]
  }
  Type: Streamable & { dataTypeID: number; schema: string; name: string }
  Insert: Streamable & { relationId: number; row: TupleValue[] }
  Update: Streamable & {
    relationId: number
    /** In a `'key'` tuple, the columns outside the replica identity are null. */
    oldKind: 'key' | 'full' | undefined
    old: TupleValue[] | undefined
    row: TupleValue[]
  }
  Delete: Streamable & { relationId: number; oldKind: 'key' | 'full'; old: TupleValue[] }
  Truncate: Streamable & { cascade: boolean; restartIdentity: boolean; relationIds: number[] }
  Message: Streamable & { transactional: boolean; lsn: bigint; prefix: string; content: Buffer }
  StreamStart: { xid: number; firstSegment: boolean }
  StreamStop: unknown
  StreamCommit: Committed & { xid: number }
  StreamAbort: {
    xid: number
    /** Equal to `xid` when the whole transaction is aborted. */
    subXid: number
    /** These two come with protocol version 4 and `streaming: 'parallel'`. */
    abortLsn: bigint | undefined
    abortTime: Date | undefined
  }
  BeginPrepare: Prepared
  Prepare: Prepared
  StreamPrepare: Prepared
  CommitPrepared: Committed & { xid: number; gid: string }
  RollbackPrepared: {
    prepareEndLsn: bigint
    endLsn: bigint
    prepareTime: Date
    rollbackTime: Date
    xid: number
    gid: string
  }
}

/** Any pgoutput message, or with a type argument the one of that name. */
export type PgoutputMessage<Type extends keyof Bodies = keyof Bodies> = {
  [Name in Type]: { type: Name } & Bodies[Name]
}[Type]
