import { FrontendCode, NO_CODE, RequestCode } from './codes.js'
import { FieldReader, hexByte, violation } from './field-reader.js'
import type { AuthenticationResponse, AuthType, FrontendMessage, StartupPhaseMessage } from './messages.js'
import type { Target } from './query-writers.js'
import { readParameterDescription } from './reply-readers.js'

/**
 * Decodes the client's message whose body is `buffer[start, end)`, or throws PROTOCOL_VIOLATION. The
 * result owns its bytes. With `NO_CODE`, the body is that of a startup-phase message.
 */
export function decodeFrontendMessage(
  code: number,
  buffer: Buffer,
  start: number,
  end: number,
  authType: AuthType | undefined,
): FrontendMessage {
  const body = new FieldReader(buffer, start, end)
  return body.finish(read(code, body, authType))
}

function read(code: number, body: FieldReader, authType: AuthType | undefined): FrontendMessage {
  switch (code) {
    case NO_CODE:
      return readStartupPhase(body)
    case FrontendCode.Bind:
      return {
        type: 'Bind',
        portal: body.cstring(),
        statement: body.cstring(),
        parameterFormats: body.formats(),
        parameters: body.values(),
        resultFormats: body.formats(),
      }
    case FrontendCode.Close:
      return { type: 'Close', target: readTarget(body), name: body.cstring() }
    case FrontendCode.CopyData:
      return { type: 'CopyData', data: body.rest() }
    case FrontendCode.CopyDone:
      return { type: 'CopyDone' }
    case FrontendCode.CopyFail:
      return { type: 'CopyFail', message: body.cstring() }
    case FrontendCode.Describe:
      return { type: 'Describe', target: readTarget(body), name: body.cstring() }
    case FrontendCode.Execute:
      return { type: 'Execute', portal: body.cstring(), maxRows: body.int32() }
    case FrontendCode.Flush:
      return { type: 'Flush' }
    case FrontendCode.FunctionCall:
      return {
        type: 'FunctionCall',
        functionOid: body.uint32(),
        argumentFormats: body.formats(),
        arguments: body.values(),
        resultFormat: body.int16(),
      }
    case FrontendCode.Parse:
      return {
        type: 'Parse',
        name: body.cstring(),
        sql: body.cstring(),
        parameterTypes: readParameterDescription(body),
      }
    case FrontendCode.Password:
      return readAuthenticationResponse(body, authType)
    case FrontendCode.Query:
      return { type: 'Query', sql: body.cstring() }
    case FrontendCode.Sync:
      return { type: 'Sync' }
    case FrontendCode.Terminate:
      return { type: 'Terminate' }
    default:
      throw violation(`no message from a client has the type byte 0x${hexByte(code)}`)
  }
}

function readTarget(body: FieldReader): Target {
  return body.letter('the kind of object to describe or close', 'S', 'P') === 'S' ? 'statement' : 'portal'
}

function readStartupPhase(body: FieldReader): StartupPhaseMessage {
  const version = body.uint32()
  if (version === RequestCode.SSLRequest) return { type: 'SSLRequest' }
  if (version === RequestCode.GSSENCRequest) return { type: 'GSSENCRequest' }
  if (version === RequestCode.CancelRequest) {
    return { type: 'CancelRequest', processId: body.int32(), secretKey: body.secretKey() }
  }
  if (version >>> 16 !== 3) {
    throw violation(`the client asks for protocol ${version >>> 16}.${version & 0xffff}; only 3.x is known`)
  }
  return {
    type: 'StartupMessage',
    protocolVersion: version,
    parameters: body.namedList((name) => [name, body.cstring()]),
  }
}

function readAuthenticationResponse(
  body: FieldReader,
  authType: AuthType | undefined,
): AuthenticationResponse {
  switch (authType) {
    case 'AuthenticationSASL':
      return { type: 'SASLInitialResponse', mechanism: body.cstring(), data: body.value() }
    case 'AuthenticationSASLContinue':
    case 'AuthenticationSASLFinal':
      return { type: 'SASLResponse', data: body.rest() }
    case 'AuthenticationGSS':
    case 'AuthenticationGSSContinue':
    case 'AuthenticationSSPI':
      return { type: 'GSSResponse', data: body.rest() }
    default:
      return { type: 'PasswordMessage', password: body.cstring() }
  }
}
