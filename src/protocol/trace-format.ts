// What libpq 18's PQtrace prints for each message, less the secrets.
import { RequestCode } from './codes.js'
import { hexByte } from './field-reader.js'
import { escapedByte } from './lossless-text.js'
import type { Message } from './messages.js'

/** A longer string or value is cut, so that tracing a huge message takes little memory. */
const LONGEST_VALUE = 1024 * 1024

const SECRET_PARAMETER = /pass|pwd|secret|token|key|credential/i
/** Where a password starts in `PASSWORD 'x'`, `password=x` and `postgres://user:x@host`. */
const BEFORE_PASSWORD =
  /password"?\s*(?:=(?!\s*\$\d)|(?=(?:e|u&)?'|\$(?!\d)|\/\*|--))|postgres(?:ql)?:\/\/[^\s:/]*:(?=[^\s@]{1,1024}@)/i

/** The columns of a trace line that follow its direction: the length, the type, and the contents if any. */
export function formatMessage(message: Message, length: number, regressMode: boolean): string {
  const contents = new Contents(regressMode)
  const printed = print(message, contents)
  return `${contents.lengthHidden ? 'NN' : length}\t${message.type}${printed ? `\t${contents.text}` : ''}`
}

function print(message: Message, out: Contents): Contents | undefined {
  switch (message.type) {
    case 'StartupMessage':
      out.version(message.protocolVersion)
      for (const [name, value] of message.parameters) {
        out.string(name)
        if (SECRET_PARAMETER.test(name === 'options' ? value : name)) out.secretString()
        else out.string(value)
      }
      return out
    case 'SSLRequest':
    case 'GSSENCRequest':
      return out.version(RequestCode[message.type])
    case 'CancelRequest':
      return out.version(RequestCode.CancelRequest).id(message.processId).secretBytes()
    case 'BackendKeyData':
      return out.id(message.processId).secretBytes()
    case 'PasswordMessage':
      return out.secretString()
    case 'SASLInitialResponse':
      out.string(message.mechanism).word(message.data?.length ?? -1)
      return message.data ? out.secretBytes() : out
    case 'SASLResponse':
    case 'GSSResponse':
    case 'AuthenticationGSSContinue':
    case 'AuthenticationSASLContinue':
    case 'AuthenticationSASLFinal':
      return out.secretBytes()
    case 'AuthenticationSASL':
      for (const mechanism of message.mechanisms) out.string(mechanism)
      return out.string('')
    case 'NegotiateProtocolVersion':
      out.word(message.protocolVersion | 0).word(message.unrecognizedOptions.length)
      for (const option of message.unrecognizedOptions) out.string(option)
      return out
    case 'Query':
      return out.string(message.sql)
    case 'Parse':
      return out.string(message.name).string(message.sql).ids(message.parameterTypes)
    case 'Bind':
      out.string(message.portal).string(message.statement).formats(message.parameterFormats)
      return out.values(message.parameters).formats(message.resultFormats)
    case 'Describe':
    case 'Close':
      return out.word(message.target === 'statement' ? 'S' : 'P').string(message.name)
    case 'Execute':
      return out.string(message.portal).word(message.maxRows)
    case 'FunctionCall':
      out.id(message.functionOid).formats(message.argumentFormats)
      return out.values(message.arguments).int16(message.resultFormat)
    case 'FunctionCallResponse':
      return out.value(message.result)
    case 'CopyData':
      return out.regressMode ? out.secretBytes() : out.bytes(message.data)
    case 'CopyFail':
      return out.string(message.message)
    case 'CopyInResponse':
    case 'CopyOutResponse':
    case 'CopyBothResponse':
      return out.byte(message.format).formats(message.columnFormats)
    case 'ParameterStatus':
      return out.string(message.name).string(message.value)
    case 'ReadyForQuery':
      return out.word(message.status)
    case 'ParameterDescription':
      return out.ids(message.parameterTypes)
    case 'RowDescription':
      out.word(message.fields.length)
      for (const field of message.fields) {
        out.string(field.name).id(field.tableID).int16(field.columnID).id(field.dataTypeID)
        out.int16(field.dataTypeSize).word(field.dataTypeModifier).int16(field.format)
      }
      return out
    case 'DataRow':
      return out.values(message.values)
    case 'CommandComplete':
      return out.string(message.tag)
    case 'ErrorResponse':
    case 'NoticeResponse':
      for (const [letter, value] of message.fields) {
        out.byte(letter.charCodeAt(0))
        // The file, line and routine change with the server's source, and so the length does.
        out.string(out.regressMode && 'FLR'.includes(letter) ? 'SSSS' : value)
      }
      out.lengthHidden ||= out.regressMode
      return out.byte(0)
    case 'NotificationResponse':
      return out.id(message.processId).string(message.channel).string(message.payload)
    default:
      return undefined
  }
}

const hexEscape = (byte: number) => `\\x${hexByte(byte)}`
const printable = (latin1: string) => latin1.replace(/[^ -~]/g, (byte) => hexEscape(byte.charCodeAt(0)))

/** The last column of a line. Each item has a space before it. */
class Contents {
  text = ''
  /** Set when the message's length would give away a password's. */
  lengthHidden = false
  readonly regressMode: boolean

  constructor(regressMode: boolean) {
    this.regressMode = regressMode
  }

  word(word: string | number): this {
    this.text += ` ${word}`
    return this
  }

  byte(byte: number): this {
    return this.word(printable(String.fromCharCode(byte)))
  }

  /** libpq prints 16-bit numbers unsigned, and 32-bit ones signed. */
  int16(value: number): this {
    return this.word(value & 0xffff)
  }

  version(version: number): this {
    return this.int16(version >>> 16).int16(version)
  }

  /** An OID or a process ID, which differs from run to run. */
  id(id: number): this {
    return this.word(this.regressMode ? 'NNNN' : id | 0)
  }

  ids(ids: readonly number[]): this {
    this.word(ids.length)
    for (const id of ids) this.id(id)
    return this
  }

  formats(formats: readonly number[]): this {
    this.word(formats.length)
    for (const format of formats) this.int16(format)
    return this
  }

  /** Unlike libpq this escapes control characters, so that no text can forge a line or drive a terminal. */
  string(text: string): this {
    let shown = text.slice(0, LONGEST_VALUE)
    const password = BEFORE_PASSWORD.exec(shown)
    if (password) {
      shown = `${shown.slice(0, password.index + password[0].length)}SSSS`
      this.lengthHidden = true
    }
    const escaped = shown.replace(/[\p{Cc}\u2028\u2029\udc80-\udcff]/gu, (character) => {
      const byte = escapedByte(character.charCodeAt(0))
      return byte === undefined ? printable(Buffer.from(character).toString('latin1')) : hexEscape(byte)
    })
    return this.word(`"${escaped}"${text.length > LONGEST_VALUE ? '...' : ''}`)
  }

  bytes(bytes: Buffer): this {
    const shown = printable(bytes.toString('latin1', 0, LONGEST_VALUE))
    return this.word(`'${shown}'${bytes.length > LONGEST_VALUE ? '...' : ''}`)
  }

  value(value: Buffer | null): this {
    return value === null ? this.word(-1) : this.word(value.length).bytes(value)
  }

  values(values: readonly (Buffer | null)[]): this {
    this.word(values.length)
    for (const value of values) this.value(value)
    return this
  }

  secretString(): this {
    this.lengthHidden = true
    return this.word('"SSSS"')
  }

  secretBytes(): this {
    return this.word("'BBBB'")
  }
}
