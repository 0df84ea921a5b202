import { AuthenticationCode, BackendCode, FrontendCode, RequestCode } from './codes.js'
import type { MessageWriter } from './message-writer.js'
import type { AuthenticationMessage, Message } from './messages.js'
import * as query from './query-writers.js'

/** Appends a message, whose fields it trusts to fit their types. If it throws, nothing is appended. */
export function writeMessage(writer: MessageWriter, message: Message): void {
  const start = writer.position
  try {
    write(writer, message)
  } catch (error) {
    writer.position = start
    throw error
  }
}

function write(writer: MessageWriter, message: Message): void {
  switch (message.type) {
    case 'Query':
      query.writeQuery(writer, message.sql)
      return
    case 'Parse':
      query.writeParse(writer, message.name, message.sql, message.parameterTypes)
      return
    case 'Bind':
      query.beginBind(writer, message.portal, message.statement)
      writeFormats(writer, message.parameterFormats)
      writeValues(writer, message.parameters)
      query.endBind(writer, message.resultFormats)
      return
    case 'Describe':
      query.writeDescribe(writer, message.target, message.name)
      return
    case 'Execute':
      query.writeExecute(writer, message.portal, message.maxRows)
      return
    case 'Close':
      query.writeClose(writer, message.target, message.name)
      return
    case 'Sync':
      query.writeSync(writer)
      return
    case 'Flush':
      query.writeFlush(writer)
      return
    case 'CopyData':
      query.writeCopyData(writer, message.data)
      return
    case 'CopyDone':
      query.writeCopyDone(writer)
      return
    case 'CopyFail':
      query.writeCopyFail(writer, message.message)
      return
    case 'Terminate':
      query.writeTerminate(writer)
      return
    case 'EncryptionResponse':
      writer.byte(message.answer.charCodeAt(0))
      return

    // The cases from here on leave their message open.
    case 'StartupMessage':
      writer.begin().int32(message.protocolVersion)
      for (const [name, value] of message.parameters) writer.cstring(name).cstring(value)
      writer.byte(0)
      break
    case 'SSLRequest':
    case 'GSSENCRequest':
      writer.begin().int32(RequestCode[message.type])
      break
    case 'CancelRequest':
      writer.begin().int32(RequestCode.CancelRequest).int32(message.processId).bytes(message.secretKey)
      break
    case 'PasswordMessage':
      writer.begin(FrontendCode.Password).cstring(message.password)
      break
    case 'SASLInitialResponse':
      writeValue(writer.begin(FrontendCode.Password).cstring(message.mechanism), message.data)
      break
    case 'SASLResponse':
    case 'GSSResponse':
      writer.begin(FrontendCode.Password).bytes(message.data)
      break
    case 'FunctionCall':
      writer.begin(FrontendCode.FunctionCall).int32(message.functionOid)
      writeFormats(writer, message.argumentFormats)
      writeValues(writer, message.arguments)
      writer.int16(message.resultFormat)
      break

    case 'NegotiateProtocolVersion':
      writer.begin(BackendCode.NegotiateProtocolVersion).int32(message.protocolVersion)
      writer.int32(message.unrecognizedOptions.length)
      for (const option of message.unrecognizedOptions) writer.cstring(option)
      break
    case 'BackendKeyData':
      writer.begin(BackendCode.BackendKeyData).int32(message.processId).bytes(message.secretKey)
      break
    case 'ParameterStatus':
      writer.begin(BackendCode.ParameterStatus).cstring(message.name).cstring(message.value)
      break
    case 'ReadyForQuery':
      writer.begin(BackendCode.ReadyForQuery).byte(message.status.charCodeAt(0))
      break
    case 'ParseComplete':
    case 'BindComplete':
    case 'CloseComplete':
    case 'NoData':
    case 'PortalSuspended':
    case 'EmptyQueryResponse':
      writer.begin(BackendCode[message.type])
      break
    case 'ParameterDescription':
      writer.begin(BackendCode.ParameterDescription).int16(message.parameterTypes.length)
      for (const oid of message.parameterTypes) writer.int32(oid)
      break
    case 'RowDescription':
      writer.begin(BackendCode.RowDescription).int16(message.fields.length)
      for (const field of message.fields) {
        writer.cstring(field.name).int32(field.tableID).int16(field.columnID).int32(field.dataTypeID)
        writer.int16(field.dataTypeSize).int32(field.dataTypeModifier).int16(field.format)
      }
      break
    case 'DataRow':
      writeValues(writer.begin(BackendCode.DataRow), message.values)
      break
    case 'CommandComplete':
      writer.begin(BackendCode.CommandComplete).cstring(message.tag)
      break
    case 'CopyInResponse':
    case 'CopyOutResponse':
    case 'CopyBothResponse':
      writeFormats(writer.begin(BackendCode[message.type]).byte(message.format), message.columnFormats)
      break
    case 'FunctionCallResponse':
      writeValue(writer.begin(BackendCode.FunctionCallResponse), message.result)
      break
    case 'ErrorResponse':
    case 'NoticeResponse':
      writer.begin(BackendCode[message.type])
      for (const [letter, value] of message.fields) writer.byte(letter.charCodeAt(0)).cstring(value)
      writer.byte(0)
      break
    case 'NotificationResponse':
      writer.begin(BackendCode.NotificationResponse).int32(message.processId)
      writer.cstring(message.channel).cstring(message.payload)
      break
    default:
      beginAuthentication(writer, message)
  }
  writer.end()
}

function beginAuthentication(writer: MessageWriter, message: AuthenticationMessage): void {
  writer.begin(BackendCode.Authentication).int32(AuthenticationCode[message.type])
  switch (message.type) {
    case 'AuthenticationMD5Password':
      writer.bytes(message.salt)
      break
    case 'AuthenticationSASL':
      for (const mechanism of message.mechanisms) writer.cstring(mechanism)
      writer.byte(0)
      break
    case 'AuthenticationGSSContinue':
    case 'AuthenticationSASLContinue':
    case 'AuthenticationSASLFinal':
      writer.bytes(message.data)
  }
}

function writeFormats(writer: MessageWriter, formats: readonly number[]): void {
  writer.int16(formats.length)
  for (const format of formats) writer.int16(format)
}

function writeValues(writer: MessageWriter, values: readonly (Uint8Array | null)[]): void {
  writer.int16(values.length)
  for (const value of values) writeValue(writer, value)
}

function writeValue(writer: MessageWriter, value: Uint8Array | null): void {
  if (value === null) writer.int32(-1)
  else writer.int32(value.length).bytes(value)
}
