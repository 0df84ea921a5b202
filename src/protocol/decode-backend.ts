import { AuthenticationCode, BackendCode, NO_CODE } from './codes.js'
import { FieldReader, hexByte, violation } from './field-reader.js'
import type { AuthenticationMessage, BackendMessage } from './messages.js'
import { readNoticeFields, readParameterDescription, readRowDescription } from './reply-readers.js'

/**
 * Decodes the server's message whose body is `buffer[start, end)`, or throws PROTOCOL_VIOLATION. The
 * result owns its bytes. With `NO_CODE`, the body is the answer to a request for encryption.
 */
export function decodeBackendMessage(
  code: number,
  buffer: Buffer,
  start: number,
  end: number,
): BackendMessage {
  const body = new FieldReader(buffer, start, end)
  return body.finish(read(code, body))
}

function read(code: number, body: FieldReader): BackendMessage {
  switch (code) {
    case NO_CODE:
      return { type: 'EncryptionResponse', answer: body.letter('the answer on encryption', 'S', 'G', 'N') }
    case BackendCode.Authentication:
      return readAuthentication(body)
    case BackendCode.BackendKeyData:
      return { type: 'BackendKeyData', processId: body.int32(), secretKey: body.secretKey() }
    case BackendCode.BindComplete:
      return { type: 'BindComplete' }
    case BackendCode.CloseComplete:
      return { type: 'CloseComplete' }
    case BackendCode.CommandComplete:
      return { type: 'CommandComplete', tag: body.cstring() }
    case BackendCode.CopyBothResponse:
      return { type: 'CopyBothResponse', format: body.byte(), columnFormats: body.formats() }
    case BackendCode.CopyData:
      return { type: 'CopyData', data: body.rest() }
    case BackendCode.CopyDone:
      return { type: 'CopyDone' }
    case BackendCode.CopyInResponse:
      return { type: 'CopyInResponse', format: body.byte(), columnFormats: body.formats() }
    case BackendCode.CopyOutResponse:
      return { type: 'CopyOutResponse', format: body.byte(), columnFormats: body.formats() }
    case BackendCode.DataRow:
      return { type: 'DataRow', values: body.values() }
    case BackendCode.EmptyQueryResponse:
      return { type: 'EmptyQueryResponse' }
    case BackendCode.ErrorResponse:
      return { type: 'ErrorResponse', fields: readNoticeFields(body) }
    case BackendCode.FunctionCallResponse:
      return { type: 'FunctionCallResponse', result: body.value() }
    case BackendCode.NegotiateProtocolVersion:
      return {
        type: 'NegotiateProtocolVersion',
        protocolVersion: body.uint32(),
        unrecognizedOptions: body.list(body.uint32(), () => body.cstring()),
      }
    case BackendCode.NoData:
      return { type: 'NoData' }
    case BackendCode.NoticeResponse:
      return { type: 'NoticeResponse', fields: readNoticeFields(body) }
    case BackendCode.NotificationResponse:
      return {
        type: 'NotificationResponse',
        processId: body.int32(),
        channel: body.cstring(),
        payload: body.cstring(),
      }
    case BackendCode.ParameterDescription:
      return { type: 'ParameterDescription', parameterTypes: readParameterDescription(body) }
    case BackendCode.ParameterStatus:
      return { type: 'ParameterStatus', name: body.cstring(), value: body.cstring() }
    case BackendCode.ParseComplete:
      return { type: 'ParseComplete' }
    case BackendCode.PortalSuspended:
      return { type: 'PortalSuspended' }
    case BackendCode.ReadyForQuery:
      return { type: 'ReadyForQuery', status: body.letter('the transaction status', 'I', 'T', 'E') }
    case BackendCode.RowDescription:
      return { type: 'RowDescription', fields: readRowDescription(body) }
    default:
      throw violation(`no message from a server has the type byte 0x${hexByte(code)}`)
  }
}

function readAuthentication(body: FieldReader): AuthenticationMessage {
  const code = body.int32()
  switch (code) {
    case AuthenticationCode.AuthenticationOk:
      return { type: 'AuthenticationOk' }
    case AuthenticationCode.AuthenticationKerberosV5:
      return { type: 'AuthenticationKerberosV5' }
    case AuthenticationCode.AuthenticationCleartextPassword:
      return { type: 'AuthenticationCleartextPassword' }
    case AuthenticationCode.AuthenticationMD5Password:
      return { type: 'AuthenticationMD5Password', salt: body.copy(4) }
    case AuthenticationCode.AuthenticationSCMCredential:
      return { type: 'AuthenticationSCMCredential' }
    case AuthenticationCode.AuthenticationGSS:
      return { type: 'AuthenticationGSS' }
    case AuthenticationCode.AuthenticationGSSContinue:
      return { type: 'AuthenticationGSSContinue', data: body.rest() }
    case AuthenticationCode.AuthenticationSSPI:
      return { type: 'AuthenticationSSPI' }
    case AuthenticationCode.AuthenticationSASL:
      return { type: 'AuthenticationSASL', mechanisms: body.namedList((name) => name) }
    case AuthenticationCode.AuthenticationSASLContinue:
      return { type: 'AuthenticationSASLContinue', data: body.rest() }
    case AuthenticationCode.AuthenticationSASLFinal:
      return { type: 'AuthenticationSASLFinal', data: body.rest() }
    default:
      throw violation(`the server asks for authentication of the unknown kind ${code}`)
  }
}
