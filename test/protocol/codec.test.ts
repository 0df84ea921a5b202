import fc from 'fast-check'
import {
  decodeBackendMessage,
  decodeFrontendMessage,
  encodeMessage,
  messageFromJSON,
  messageToJSON,
  PROTOCOL_3_2,
} from 'pgloom/protocol'
import { describe, expect, test } from 'vitest'
import { decodeText, encodeText } from '../../src/protocol/lossless-text.js'
import { anyBytes, authTypeOf, backendMessages, frontendMessages, seeded } from './arbitraries.js'
import { frame } from './streams.js'

const bytes = (latin1) => Buffer.from(latin1, 'latin1')
const viaJSON = (message) => messageFromJSON(JSON.parse(JSON.stringify(messageToJSON(message))))
const failure = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) })

describe.each([
  ['client', frontendMessages, (encoded, type) => decodeFrontendMessage(encoded, authTypeOf[type])],
  ['server', backendMessages, (encoded) => decodeBackendMessage(encoded)],
])('from a %s', (_sender, messages, decode) => {
  test.each(Object.keys(messages))('any %s comes back the same from its bytes and from its JSON', (type) => {
    const property = fc.property(messages[type], (message) => {
      expect(decode(encodeMessage(message), type)).toStrictEqual(message)
      expect(viaJSON(message)).toStrictEqual(message)
    })
    fc.assert(property, seeded(25))
  })
})

// Written out from the manual's "Message Formats". Other tests check the rest against libpq and a server.
test.each([
  [{ type: 'GSSENCRequest' }, frame('', '\x04\xd2\x16\x30')],
  [{ type: 'SSLRequest' }, frame('', '\x04\xd2\x16\x2f')],
  [
    { type: 'CancelRequest', processId: 258, secretKey: Buffer.alloc(256, 'k') },
    frame('', `\x04\xd2\x16\x2e\0\0\x01\x02${'k'.repeat(256)}`),
  ],
  [
    { type: 'StartupMessage', protocolVersion: PROTOCOL_3_2, parameters: [['__proto__', '']] },
    frame('', '\0\x03\0\x02__proto__\0\0\0'),
  ],
  [{ type: 'SASLInitialResponse', mechanism: 'M', data: null }, frame('p', 'M\0\xff\xff\xff\xff')],
  [{ type: 'GSSResponse', data: bytes('\0\x01') }, frame('p', '\0\x01')],
  [{ type: 'AuthenticationKerberosV5' }, frame('R', '\0\0\0\x02')],
  [{ type: 'AuthenticationMD5Password', salt: bytes('salt') }, frame('R', '\0\0\0\x05salt')],
  [{ type: 'AuthenticationSCMCredential' }, frame('R', '\0\0\0\x06')],
  [{ type: 'AuthenticationGSS' }, frame('R', '\0\0\0\x07')],
  [{ type: 'AuthenticationGSSContinue', data: bytes('x') }, frame('R', '\0\0\0\x08x')],
  [{ type: 'AuthenticationSSPI' }, frame('R', '\0\0\0\x09')],
  [{ type: 'CopyBothResponse', format: 1, columnFormats: [1] }, frame('W', '\x01\0\x01\0\x01')],
  [{ type: 'FunctionCallResponse', result: null }, frame('V', '\xff\xff\xff\xff')],
])('$type has the layout that the manual gives', (message, expected) => {
  expect(encodeMessage(message)).toEqual(expected)
})

test('an error keeps unknown and repeated fields, in order', () => {
  const encoded = frame('E', 'Zfirst\0Mboom\0Zsecond\0\xfe\0\0')
  const message = decodeBackendMessage(encoded)
  expect(message.fields.map(([letter, value]) => letter + value)).toEqual(['Zfirst', 'Mboom', 'Zsecond', 'þ'])
  expect(encodeMessage(viaJSON(message))).toEqual(encoded)
})

test('text in another encoding keeps its bytes, and is hex in JSON', () => {
  const latin1 = frame('Q', 'caf\xe9\0')
  const message = decodeFrontendMessage(latin1)
  expect(message).toEqual({ type: 'Query', sql: 'caf\udce9' })
  expect(encodeMessage(message)).toEqual(latin1)
  expect(messageToJSON(message)).toEqual({ type: 'Query', sql: { hex: '636166e9' } })
})

test('any bytes come back the same from text, and valid UTF-8 among them reads as itself', () => {
  const edges = fc.constantFrom(
    0x7f,
    0x80,
    0x8f,
    0x90,
    0x9f,
    0xa0,
    0xbf,
    0xc0,
    0xc2,
    0xe0,
    0xed,
    0xef,
    0xf0,
    0xf4,
    0xf5,
  )
  const nearlyUtf8 = fc.array(edges).map((array) => Buffer.from(array))
  const property = fc.property(
    fc.oneof(anyBytes, nearlyUtf8),
    fc.string({ unit: 'binary' }),
    (noise, text) => {
      expect(encodeText(decodeText(noise))).toEqual(noise)
      expect(decodeText(Buffer.concat([Buffer.from(text), Buffer.of(0xff)]))).toBe(`${text}\udcff`)
    },
  )
  fc.assert(property, seeded(2000))
})

test('JSON shows readable bytes as a string and others as hex', () => {
  const values = [Buffer.from('\ufeffé\n'), Buffer.of(0, 255), Buffer.of(0, 0, 0, 1), Buffer.alloc(0), null]
  expect(messageToJSON({ type: 'DataRow', values })).toEqual({
    type: 'DataRow',
    values: ['\ufeffé\n', { hex: '00ff' }, { hex: '00000001' }, '', null],
  })
})

test('decoded and encoded bytes are copies', () => {
  const encoded = encodeMessage({ type: 'DataRow', values: [bytes('kept')] })
  encodeMessage({ type: 'Query', sql: 'something else' })
  const message = decodeBackendMessage(encoded)
  encoded.fill(0)
  expect(message.values).toEqual([bytes('kept')])
})

test('a list may have 65,535 items', () => {
  const message = { type: 'ParameterDescription', parameterTypes: Array(65_535).fill(25) }
  expect(decodeBackendMessage(encodeMessage(message)).parameterTypes).toHaveLength(65_535)
})

test.each([
  [null, 'must be an object'],
  [{ type: 'constructor' }, 'no message has the type "constructor"'],
  [{ type: 'Query' }, 'Query.sql must be a string'],
  [{ type: 'Query', sql: 'a\0b' }, 'Query.sql cannot contain a NUL'],
  [{ type: 'Query', sql: '\udc27' }, 'half of a surrogate pair'],
  [{ type: 'DataRow', values: [null, 'text'] }, 'DataRow.values[1] must be a Buffer or null'],
  [{ type: 'DataRow', values: Array(65_536).fill(null) }, 'the limit is 65535'],
  [{ type: 'Execute', portal: '', maxRows: 2 ** 31 }, 'Execute.maxRows must be an integer'],
  [{ type: 'Close', target: 'S', name: '' }, 'one of statement, portal'],
  [{ type: 'BackendKeyData', processId: 1, secretKey: Buffer.alloc(257) }, '4 to 256 bytes'],
  [{ type: 'AuthenticationMD5Password', salt: Buffer.alloc(3) }, 'of 4 bytes'],
  [{ type: 'AuthenticationSASL', mechanisms: [''] }, 'mechanisms[0] cannot be empty'],
  [{ type: 'ErrorResponse', fields: [['\0', 'x']] }, 'fields[0][0] must be one character'],
  [{ type: 'RowDescription', fields: [{ name: 'a' }] }, 'fields[0].tableID must be an integer'],
  [{ type: 'StartupMessage', protocolVersion: 3, parameters: [] }, 'protocolVersion must be'],
])('a message that the wire cannot carry is refused (%#): $1', (message, text) => {
  expect(() => encodeMessage(message)).toThrow(failure('INVALID_MESSAGE', text))
})

test('an error about a password does not show it', () => {
  expect(() => encodeMessage({ type: 'PasswordMessage', password: 'hunter2\0' })).toThrow(
    /^PasswordMessage.password cannot contain a NUL character$/,
  )
})

test.each([{ hex: 'abc' }, { hex: 'zz' }, { hex: '\u0130\u0130' }, '\udc80', 7, [1]])(
  '%j is not bytes in JSON',
  (data) => {
    expect(() => messageFromJSON({ type: 'CopyData', data })).toThrow(
      failure('INVALID_MESSAGE', 'CopyData.data'),
    )
  },
)
