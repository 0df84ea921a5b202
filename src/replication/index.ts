export type {
  BeginEvent,
  ChangeEvent,
  CommitEvent,
  DeleteEvent,
  InsertEvent,
  MessageEvent,
  SnapshotEvent,
  TruncateEvent,
  UpdateEvent,
} from './change-events.js'
export type { CreatedSlot, SystemIdentity, TimelineHistory } from './command-results.js'
export type { CreateSlotOptions, StartOptions } from './commands.js'
export { formatLsn, parseLsn } from './lsn.js'
export type { ReplicationOptions } from './open-walsender.js'
export { PgoutputDecoder } from './pgoutput-decoder.js'
export type { PgoutputMessage, RelationColumn, TupleValue } from './pgoutput-messages.js'
export { connectReplication, type ReplicationConnection } from './replication-connection.js'
export type { ReplicationStream } from './replication-stream.js'
export {
  type PrimaryKeepalive,
  parseStreamMessage,
  type StandbyStatusUpdate,
  type StreamMessage,
  type XLogData,
} from './stream-messages.js'
export type { SubscribeOptions } from './subscribe-options.js'
export { type Subscription, subscribe } from './subscription.js'
