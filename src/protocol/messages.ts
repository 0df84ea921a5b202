// Every message of protocol version 3, under the manual's names.
import type { Target } from './query-writers.js'
import type { Field } from './reply-readers.js'

/** A version as the wire has it: the major number in the high 16 bits, the minor in the low. */
export const PROTOCOL_3_0 = 0x3_0000
/** PostgreSQL 18 and later. It allows cancel keys of up to 256 bytes. */
export const PROTOCOL_3_2 = 0x3_0002

/** What a client may open a connection with. These have no type byte. */
export type StartupPhaseMessage =
  | { type: 'StartupMessage'; protocolVersion: number; parameters: [name: string, value: string][] }
  | { type: 'SSLRequest' }
  | { type: 'GSSENCRequest' }
  | { type: 'CancelRequest'; processId: number; secretKey: Buffer }

/** These share the type byte `p`. Only the request that they answer tells them apart. */
export type AuthenticationResponse =
  | { type: 'PasswordMessage'; password: string }
  | { type: 'SASLInitialResponse'; mechanism: string; data: Buffer | null }
  | { type: 'SASLResponse'; data: Buffer }
  | { type: 'GSSResponse'; data: Buffer }

/** Both sides send these. */
export type CopyMessage = { type: 'CopyData'; data: Buffer } | { type: 'CopyDone' }

/** A message from a client. A format is 0 for text and 1 for binary; a `null` value is SQL's NULL. */
export type FrontendMessage =
  | StartupPhaseMessage
  | AuthenticationResponse
  | CopyMessage
  | { type: 'CopyFail'; message: string }
  | { type: 'Query'; sql: string }
  | { type: 'Parse'; name: string; sql: string; parameterTypes: number[] }
  | {
      type: 'Bind'
      portal: string
      statement: string
      parameterFormats: number[]
      parameters: (Buffer | null)[]
      resultFormats: number[]
    }
  | { type: 'Describe'; target: Target; name: string }
  | { type: 'Execute'; portal: string; maxRows: number }
  | { type: 'Close'; target: Target; name: string }
  | { type: 'Flush' }
  | { type: 'Sync' }
  | {
      type: 'FunctionCall'
      functionOid: number
      argumentFormats: number[]
      arguments: (Buffer | null)[]
      resultFormat: number
    }
  | { type: 'Terminate' }

export type AuthenticationMessage =
  | { type: 'AuthenticationOk' }
  | { type: 'AuthenticationKerberosV5' }
  | { type: 'AuthenticationCleartextPassword' }
  | { type: 'AuthenticationMD5Password'; salt: Buffer }
  | { type: 'AuthenticationSCMCredential' }
  | { type: 'AuthenticationGSS' }
  | { type: 'AuthenticationGSSContinue'; data: Buffer }
  | { type: 'AuthenticationSSPI' }
  | { type: 'AuthenticationSASL'; mechanisms: string[] }
  | { type: 'AuthenticationSASLContinue'; data: Buffer }
  | { type: 'AuthenticationSASLFinal'; data: Buffer }

/** The last authentication message of the server, which decides what a client's `p` message is. */
export type AuthType = AuthenticationMessage['type']

/** One column of a RowDescription. */
export interface FieldDescription extends Field {
  readonly format: number
}

/** A message from a server. A format is 0 for text and 1 for binary; a `null` value is SQL's NULL. */
export type BackendMessage =
  | AuthenticationMessage
  | CopyMessage
  /** The lone byte that answers an SSLRequest (`S` or `N`) or a GSSENCRequest (`G` or `N`). */
  | { type: 'EncryptionResponse'; answer: 'S' | 'G' | 'N' }
  /** `protocolVersion` is the newest that the server speaks, major number included. */
  | { type: 'NegotiateProtocolVersion'; protocolVersion: number; unrecognizedOptions: string[] }
  | { type: 'BackendKeyData'; processId: number; secretKey: Buffer }
  | { type: 'ParameterStatus'; name: string; value: string }
  /** Idle, in a transaction, or in a failed one. */
  | { type: 'ReadyForQuery'; status: 'I' | 'T' | 'E' }
  | { type: 'ParseComplete' }
  | { type: 'BindComplete' }
  | { type: 'CloseComplete' }
  | { type: 'ParameterDescription'; parameterTypes: number[] }
  | { type: 'RowDescription'; fields: FieldDescription[] }
  | { type: 'NoData' }
  | { type: 'DataRow'; values: (Buffer | null)[] }
  | { type: 'PortalSuspended' }
  | { type: 'CommandComplete'; tag: string }
  | { type: 'EmptyQueryResponse' }
  | { type: 'CopyInResponse'; format: number; columnFormats: number[] }
  | { type: 'CopyOutResponse'; format: number; columnFormats: number[] }
  | { type: 'CopyBothResponse'; format: number; columnFormats: number[] }
  | { type: 'FunctionCallResponse'; result: Buffer | null }
  /** `fields` keeps the wire's order, and letters that the manual does not list. */
  | { type: 'ErrorResponse'; fields: [letter: string, value: string][] }
  | { type: 'NoticeResponse'; fields: [letter: string, value: string][] }
  | { type: 'NotificationResponse'; processId: number; channel: string; payload: string }

export type Message = FrontendMessage | BackendMessage

/** The message of one type, such as `MessageOf<'Bind'>`. */
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>
