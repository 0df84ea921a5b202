import fc from 'fast-check'
import {
  Backend,
  decodeBackendMessage,
  decodeFrontendMessage,
  encodeMessage,
  Frontend,
  messageFromJSON,
  messageToJSON,
  PgloomError,
} from 'pgloom/protocol'
import { expect, test } from 'vitest'
import { MessageFramer } from '../../src/protocol/message-framer.js'
import { WireTrace } from '../../src/protocol/wire-trace.js'
import {
  anyOf,
  authTypeOf,
  backendMessages,
  frontendMessages,
  pieceSizes,
  seeded,
  split,
} from './arbitraries.js'
import { collect, frame, header, streamOf } from './streams.js'

const anyMessage = fc.oneof(anyOf(frontendMessages), anyOf(backendMessages))
const edit = fc.tuple(
  fc.nat(),
  fc.nat(4),
  fc.array(fc.oneof(fc.nat(255), fc.constantFrom(0, 0x7f, 0xff)), { maxLength: 4 }),
)

/** A real message with some bytes changed. Its length is mostly put right, so that the body gets read. */
const damaged = fc
  .tuple(anyMessage, fc.array(edit, { maxLength: 3 }), fc.nat(9))
  .map(([message, edits, dice]) => {
    const array = [...encodeMessage(message)]
    for (const [at, removed, added] of edits) array.splice(at % (array.length + 1), removed, ...added)
    const bytes = Buffer.from(array)
    const lengthAt = bytes[0] === 0 ? 0 : 1
    if (dice > 0 && bytes.length >= 5) bytes.writeInt32BE(bytes.length - lengthAt, lengthAt)
    return bytes
  })

const decoders = [
  decodeBackendMessage,
  ...Object.values(authTypeOf).map((authType) => (bytes) => decodeFrontendMessage(bytes, authType)),
]

test('damaged bytes give a typed error, or a message that encodes to exactly those bytes', () => {
  const seen = { refused: 0, decoded: 0 }
  const property = fc.property(damaged, (bytes) => {
    for (const decode of decoders) {
      let message
      try {
        message = decode(bytes)
      } catch (error) {
        seen.refused++
        if (error instanceof PgloomError && error.code === 'PROTOCOL_VIOLATION') continue
        throw error
      }
      seen.decoded++
      if (!encodeMessage(messageFromJSON(messageToJSON(message))).equals(bytes)) return false
    }
    return true
  })
  fc.assert(property, seeded(4000))
  expect(Math.min(seen.refused, seen.decoded)).toBeGreaterThan(1000)
})

test('a damaged stream ends or gives a typed error, on either side and however it is split', async () => {
  const outcome = (promise) =>
    promise.then(
      () => 'ended',
      (error) => error.code,
    )
  const property = fc.asyncProperty(fc.array(damaged, { maxLength: 3 }), pieceSizes, async (parts, sizes) => {
    const stream = () => streamOf(split(Buffer.concat(parts), sizes))
    const outcomes = await Promise.all([
      outcome(collect(new Frontend(stream()))),
      outcome(collect(new Backend(stream()))),
      outcome(new Backend(stream()).receiveStartupMessage()),
    ])
    for (const each of outcomes) {
      expect(['ended', 'PROTOCOL_VIOLATION', 'MESSAGE_TOO_LARGE', 'CONNECTION_CLOSED']).toContain(each)
    }
  })
  await fc.assert(property, seeded(300))
})

test('the trace writes whole lines with no control characters, whatever the bytes', () => {
  const property = fc.property(damaged, (bytes) => {
    const lines = []
    const trace = new WireTrace({ write: (line) => lines.push(line), suppressTimestamps: true })
    trace.frontendBytes(bytes)
    trace.backendMessage(bytes[0] ?? 0, bytes, Math.min(5, bytes.length), bytes.length)
    expect(lines.at(-1)).toMatch(/^B/)
    for (const line of lines) expect(line).toMatch(/^[FB]\t(\d+|NN)\t[\w :]+(\t[^\p{Cc}\p{Cs}]*)?\n$/u)
  })
  fc.assert(property, seeded(1000))
})

test('JSON with a field replaced gives a typed error or a message that can be encoded', () => {
  const property = fc.property(
    anyMessage,
    fc.nat(),
    fc.jsonValue({ maxDepth: 2 }),
    (message, index, junk) => {
      const json = messageToJSON(message)
      const names = Object.keys(json)
      let parsed
      try {
        parsed = messageFromJSON({ ...json, [names[index % names.length]]: junk })
      } catch (error) {
        return error.code === 'INVALID_MESSAGE'
      }
      return encodeMessage(parsed).length > 0
    },
  )
  fc.assert(property, seeded(1000))
})

test.each([
  ['a value longer than its row', frame('D', '\0\x01\x7f\xff\xff\xff'), 'ends before'],
  ['a value of length -2', frame('D', '\0\x01\xff\xff\xff\xfe'), 'ends before'],
  ['65,535 columns in two bytes', frame('T', '\xff\xff'), 'ends before'],
  ['four billion options', frame('v', '\0\x03\0\0\xff\xff\xff\xff'), 'more than 65535'],
  ['an error of 70,000 fields', frame('E', `${'M\0'.repeat(70_000)}\0`), 'more than 65535'],
  ['70,000 mechanisms', frame('R', `\0\0\0\x0a${'M\0'.repeat(70_000)}\0`), 'more than 65535'],
  ['text with no end', frame('C', 'SELECT 1'), 'ends before'],
  ['bytes past the end', frame('Z', 'Ix'), 'past its end'],
  ['an unknown status', frame('Z', 'x'), 'transaction status'],
  ['an unknown type', frame('?', ''), '0x3f'],
  ['an unknown kind of authentication', frame('R', '\0\0\0\x63'), 'unknown kind 99'],
  ['a cancel key of 257 bytes', frame('K', 'k'.repeat(261)), '257 bytes'],
  ['a false length', header('1', 100), 'claims the length 100'],
])('%s is a protocol violation', (_name, bytes, text) => {
  expect(() => decodeBackendMessage(bytes)).toThrow(
    expect.objectContaining({ code: 'PROTOCOL_VIOLATION', message: expect.stringContaining(text) }),
  )
})

test('a length that is only claimed allocates nothing', () => {
  const before = process.memoryUsage().arrayBuffers
  const framer = new MessageFramer({ message() {} }, 0x3fff_fffe)
  framer.push(header('D', 0x3fff_fffe))
  framer.push(Buffer.alloc(10_000))
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(1_000_000)
  expect(framer.midMessage).toBe(true)
})
