import fc from 'fast-check'
import { decodeText } from '../../src/protocol/lossless-text.js'

export const seeded = (numRuns) => ({ seed: 6, numRuns })

const bytesOf = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array))
export const anyBytes = fc.oneof(
  bytesOf({ maxLength: 24 }),
  fc.string({ unit: 'binary' }).map((text) => Buffer.from(text)),
)
/** Unicode, and text in other encodings as the decoders give it. */
const text = fc.array(anyBytes, { maxLength: 2 }).map((parts) => {
  return decodeText(Buffer.from(Buffer.concat(parts).filter((byte) => byte !== 0)))
})
const name = text.filter((value) => value !== '')
const int16 = fc.integer({ min: -0x8000, max: 0x7fff })
const int32 = fc.integer()
const uint32 = fc.integer({ min: 0, max: 0xffff_ffff })
const list = (item) => fc.array(item, { maxLength: 4 })
const value = fc.option(anyBytes)
const record = (fields) => fc.record(fields, { noNullPrototype: true })

const data = { data: anyBytes }
const key = { processId: int32, secretKey: bytesOf({ minLength: 4, maxLength: 256, size: 'max' }) }
const target = { target: fc.constantFrom('statement', 'portal'), name: text }
const letter = fc.integer({ min: 1, max: 255 }).map((code) => String.fromCharCode(code))
const notice = { fields: list(fc.tuple(letter, text)) }
const copy = { format: fc.nat(255), columnFormats: list(int16) }

const messages = (table) =>
  Object.fromEntries(
    Object.entries(table).map(([type, fields]) => [type, record({ type: fc.constant(type), ...fields })]),
  )

export const startupMessages = messages({
  StartupMessage: {
    protocolVersion: fc.integer({ min: 0x3_0000, max: 0x3_ffff }),
    parameters: list(fc.tuple(name, text)),
  },
  SSLRequest: {},
  GSSENCRequest: {},
  CancelRequest: key,
})

export const authenticationResponses = messages({
  PasswordMessage: { password: text },
  SASLInitialResponse: { mechanism: text, data: value },
  SASLResponse: data,
  GSSResponse: data,
})

/** The request that each authentication response answers. */
export const authTypeOf = {
  PasswordMessage: 'AuthenticationMD5Password',
  SASLInitialResponse: 'AuthenticationSASL',
  SASLResponse: 'AuthenticationSASLContinue',
  GSSResponse: 'AuthenticationGSS',
}

export const requests = messages({
  CopyData: data,
  CopyDone: {},
  CopyFail: { message: text },
  Query: { sql: text },
  Parse: { name: text, sql: text, parameterTypes: list(uint32) },
  Bind: {
    portal: text,
    statement: text,
    parameterFormats: list(int16),
    parameters: list(value),
    resultFormats: list(int16),
  },
  Describe: target,
  Execute: { portal: text, maxRows: int32 },
  Close: target,
  Flush: {},
  Sync: {},
  FunctionCall: {
    functionOid: uint32,
    argumentFormats: list(int16),
    arguments: list(value),
    resultFormat: int16,
  },
  Terminate: {},
})

export const replies = messages({
  AuthenticationOk: {},
  AuthenticationKerberosV5: {},
  AuthenticationCleartextPassword: {},
  AuthenticationMD5Password: { salt: bytesOf({ minLength: 4, maxLength: 4 }) },
  AuthenticationSCMCredential: {},
  AuthenticationGSS: {},
  AuthenticationGSSContinue: data,
  AuthenticationSSPI: {},
  AuthenticationSASL: { mechanisms: list(name) },
  AuthenticationSASLContinue: data,
  AuthenticationSASLFinal: data,
  CopyData: data,
  CopyDone: {},
  NegotiateProtocolVersion: { protocolVersion: uint32, unrecognizedOptions: list(text) },
  BackendKeyData: key,
  ParameterStatus: { name: text, value: text },
  ReadyForQuery: { status: fc.constantFrom('I', 'T', 'E') },
  ParseComplete: {},
  BindComplete: {},
  CloseComplete: {},
  ParameterDescription: { parameterTypes: list(uint32) },
  RowDescription: {
    fields: list(
      record({
        name: text,
        tableID: uint32,
        columnID: int16,
        dataTypeID: uint32,
        dataTypeSize: int16,
        dataTypeModifier: int32,
        format: int16,
      }),
    ),
  },
  NoData: {},
  DataRow: { values: list(value) },
  PortalSuspended: {},
  CommandComplete: { tag: text },
  EmptyQueryResponse: {},
  CopyInResponse: copy,
  CopyOutResponse: copy,
  CopyBothResponse: copy,
  FunctionCallResponse: { result: value },
  ErrorResponse: notice,
  NoticeResponse: notice,
  NotificationResponse: { processId: int32, channel: text, payload: text },
})

export const frontendMessages = { ...startupMessages, ...authenticationResponses, ...requests }
export const backendMessages = {
  ...replies,
  ...messages({ EncryptionResponse: { answer: fc.constantFrom('S', 'G', 'N') } }),
}

export const anyOf = (table) => fc.oneof(...Object.values(table))

/** Sizes of pieces, for `split`. */
export const pieceSizes = fc.array(
  fc.oneof(fc.integer({ min: 1, max: 7 }), fc.integer({ min: 1, max: 9000 })),
  {
    minLength: 1,
  },
)

export function split(bytes, sizes) {
  const pieces = []
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length) {
    pieces.push(bytes.subarray(at, at + sizes[pieces.length % sizes.length]))
  }
  return pieces
}
