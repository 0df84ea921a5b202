import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { Duplex, duplexPair } from 'node:stream'
import { setImmediate as turn } from 'node:timers/promises'
import { connect as connectTls, TLSSocket } from 'node:tls'
import fc from 'fast-check'
import { Backend, encodeMessage, Frontend, PROTOCOL_3_0 } from 'pgloom/protocol'
import { describe, expect, onTestFinished, test } from 'vitest'
import { MessageFramer } from '../../src/protocol/message-framer.js'
import * as any from './arbitraries.js'
import { collect, frame, header, openStream, streamOf } from './streams.js'

const failure = (code, text = '') => ({ code, message: expect.stringContaining(text) })
const encodeAll = (messages) => Buffer.concat(messages.map(encodeMessage))
const startup = { type: 'StartupMessage', protocolVersion: PROTOCOL_3_0, parameters: [['user', 'me']] }
const copyData = (size) => ({ type: 'CopyData', data: Buffer.alloc(size, 'abcdefg') })

async function socketPair() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const client = connect(server.address().port, '127.0.0.1')
  const [accepted] = await once(server, 'connection')
  server.close()
  onTestFinished(() => {
    client.destroy()
    accepted.destroy()
  })
  return [client, accepted]
}

describe('any split of the bytes', () => {
  const large = fc.integer({ min: 4000, max: 9000 }).map(copyData)
  const some = (table) => fc.array(fc.oneof({ arbitrary: any.anyOf(table), weight: 40 }, large))
  const hex = (messages) => messages.map((message) => encodeMessage(message).toString('hex'))

  test("gives the driver's framer the same messages, though each chunk's memory is used again", () => {
    const property = fc.property(some(any.replies), any.pieceSizes, (messages, sizes) => {
      const framed = []
      const message = (code, buffer, start, end) =>
        framed.push(frame(String.fromCharCode(code), buffer.subarray(start, end)).toString('hex'))
      const framer = new MessageFramer({ message }, 10_000)
      const chunk = Buffer.alloc(9000)
      for (const piece of any.split(encodeAll(messages), sizes)) framer.push(chunk, piece.copy(chunk))
      expect(framed).toEqual(hex(messages))
      expect(framer.midMessage).toBe(false)
    })
    fc.assert(property, any.seeded(200))
  })

  test('gives a Frontend the same messages', async () => {
    const property = fc.asyncProperty(some(any.replies), any.pieceSizes, async (messages, sizes) => {
      const frontend = new Frontend(
        streamOf(any.split(Buffer.from(`4e${hex(messages).join('')}`, 'hex'), sizes)),
      )
      frontend.send({ type: 'SSLRequest' })
      expect(await frontend.receive()).toEqual({ type: 'EncryptionResponse', answer: 'N' })
      expect(hex(await collect(frontend))).toEqual(hex(messages))
    })
    await fc.assert(property, any.seeded(80))
  })

  test('gives a Backend the same messages', async () => {
    const opening = fc.array(any.anyOf(any.startupMessages), { maxLength: 3 })
    const responses = fc.array(any.anyOf(any.authenticationResponses), { maxLength: 3 })
    const property = fc.asyncProperty(
      opening,
      responses,
      some(any.requests),
      any.pieceSizes,
      async (first, second, rest, sizes) => {
        const backend = new Backend(streamOf(any.split(encodeAll([...first, ...second, ...rest]), sizes)))
        for (const message of first) expect(await backend.receiveStartupMessage()).toEqual(message)
        for (const message of second) {
          backend.setAuthType(any.authTypeOf[message.type])
          expect(await backend.receive()).toEqual(message)
        }
        expect(hex(await collect(backend))).toEqual(hex(rest))
      },
    )
    await fc.assert(property, any.seeded(80))
  })
})

describe('sending', () => {
  test('nothing is written before flush, and then all in one write', async () => {
    const stream = openStream()
    const frontend = new Frontend(stream)
    frontend.send({ type: 'Query', sql: 'caf\udce9' })
    expect(() => frontend.send({ type: 'Parse', name: '', sql: '\0', parameterTypes: [] })).toThrow('NUL')
    frontend.send({ type: 'Sync' })
    await turn()
    expect(stream.written).toEqual([])
    await frontend.flush()
    await frontend.flush()
    expect(stream.written).toEqual([Buffer.concat([frame('Q', 'caf\xe9\0'), frame('S', '')])])
  })

  test("neither side sends the other's messages", () => {
    expect(() => new Frontend(openStream()).send({ type: 'NoData' })).toThrow('a client cannot send NoData')
    expect(() => new Backend(openStream()).send({ type: 'Sync' })).toThrow('a server cannot send Sync')
  })

  test('sending a request decides what the answer is, even for a receive that already waits', async () => {
    const stream = openStream()
    const backend = new Backend(stream)
    const answer = backend.receive()
    await turn()
    backend.send({ type: 'AuthenticationSASLContinue', data: Buffer.alloc(0) })
    stream.push(frame('p', 'proof\0'))
    expect(await answer).toEqual({ type: 'SASLResponse', data: Buffer.from('proof\0') })
  })
})

describe('backpressure', () => {
  test('a side that does not receive holds the sender back, and loses nothing', async () => {
    const [near, far] = duplexPair()
    const backend = new Backend(far)
    const frontend = new Frontend(near)
    let flushed = 0
    const sending = (async () => {
      for (; flushed < 500; flushed++) {
        backend.send(copyData(10_000))
        await backend.flush()
      }
      far.end()
    })()
    await frontend.receive()
    for (let count = 0; count < 20; count++) await turn()
    expect(flushed).toBeLessThan(40)
    expect(await collect(frontend)).toHaveLength(499)
    await sending
  })

  test('a flush that waits rejects when the stream is destroyed', async () => {
    const stuck = new Duplex({ read() {}, write() {} })
    const frontend = new Frontend(stuck)
    frontend.send(copyData(100_000))
    const flush = frontend.flush()
    stuck.destroy()
    await expect(flush).rejects.toMatchObject(failure('CONNECTION_CLOSED'))
  })

  test('a flush that waits on a socket rejects when the other side resets it', async () => {
    const [client, server] = await socketPair()
    const frontend = new Frontend(client)
    frontend.send(copyData(32_000_000))
    const flush = frontend.flush()
    server.resetAndDestroy()
    await expect(flush).rejects.toMatchObject(failure('CONNECTION_CLOSED'))
  })
})

describe('limits', () => {
  test.each([
    ['a startup message', (stream) => new Backend(stream).receiveStartupMessage(), header('', 65_537)],
    ['a password', (stream) => new Backend(stream).receive(), header('p', 65_537)],
    ["a server's request", (stream) => new Frontend(stream).receive(), header('R', 65_537)],
    [
      'an HTTP request',
      (stream) => new Backend(stream).receiveStartupMessage(),
      Buffer.from('GET / HTTP/1.1'),
    ],
  ])(
    'before authentication, %s over 64 KiB is refused from its header alone',
    async (_name, receive, bytes) => {
      const stream = openStream()
      stream.push(bytes)
      await expect(receive(stream)).rejects.toMatchObject(
        failure('MESSAGE_TOO_LARGE', 'maxPreAuthMessageBytes'),
      )
    },
  )

  test('AuthenticationOk lifts the small limit, also for bytes in the same chunk', async () => {
    const frontend = new Frontend(streamOf([encodeAll([{ type: 'AuthenticationOk' }, copyData(70_000)])]))
    expect(await collect(frontend)).toHaveLength(2)

    const backend = new Backend(streamOf([encodeAll([startup, copyData(70_000)]), header('d', 2 ** 26 + 1)]))
    await backend.receiveStartupMessage()
    backend.send({ type: 'AuthenticationOk' })
    expect((await backend.receive()).data).toHaveLength(70_000)
    await expect(backend.receive()).rejects.toMatchObject(
      failure('MESSAGE_TOO_LARGE', '67108864 (maxMessageBytes)'),
    )
  })

  test.each(['maxMessageBytes', 'maxPreAuthMessageBytes'])('%s can be set, and is exact', async (name) => {
    const frontend = new Frontend(streamOf([encodeAll([copyData(96), copyData(97)])]), { [name]: 100 })
    expect(await frontend.receive()).toEqual(copyData(96))
    await expect(frontend.receive()).rejects.toMatchObject(failure('MESSAGE_TOO_LARGE', name))
  })

  test.each([
    () => new Frontend(openStream(), { maxMessageBytes: Number.NaN }),
    () => new Frontend(openStream(), { maxMessageBytes: 2 ** 30 }),
    () => new Backend(openStream(), { maxPreAuthMessageBytes: '100' }),
    () => new Backend(openStream(), { wireTrace: true }),
    () => new Backend(openStream().setEncoding('utf8')),
    () => new Backend(undefined),
    () => new Backend(openStream(), null),
    () => new Backend(openStream()).setAuthType(10),
  ])('a bad option is refused (%#)', (make) => {
    expect(make).toThrow(expect.objectContaining({ code: 'INVALID_OPTION' }))
  })
})

describe('receiving', () => {
  test('calls made at once get the messages in order, and leaving a loop loses none', async () => {
    const tags = ['a', 'b', 'c', 'd'].map((tag) => ({ type: 'CommandComplete', tag }))
    const frontend = new Frontend(streamOf(any.split(encodeAll(tags), [3])))
    expect(await Promise.all([frontend.receive(), frontend.receive()])).toEqual(tags.slice(0, 2))
    for await (const _ of frontend) break
    expect(await frontend.receive()).toEqual(tags[3])
    await expect(frontend.receive()).rejects.toMatchObject(failure('CONNECTION_CLOSED'))
  })

  test('a stream that ends inside a message is a violation', async () => {
    const whole = encodeMessage({ type: 'Query', sql: 'select 1' })
    for (let length = 1; length < whole.length; length++) {
      const backend = new Backend(streamOf([whole.subarray(0, length)]))
      await expect(collect(backend)).rejects.toMatchObject(
        failure('PROTOCOL_VIOLATION', 'middle of a message'),
      )
    }
  })

  test('messages before a bad one arrive, and none after it', async () => {
    const frontend = new Frontend(streamOf([Buffer.concat([frame('1', ''), header('2', 3), frame('3', '')])]))
    expect(await frontend.receive()).toEqual({ type: 'ParseComplete' })
    await expect(frontend.receive()).rejects.toMatchObject(
      failure('PROTOCOL_VIOLATION', 'impossible length 3'),
    )
    await expect(frontend.receive()).rejects.toMatchObject(
      failure('PROTOCOL_VIOLATION', 'impossible length 3'),
    )
  })

  test("a stream's error reaches receive and flush as their cause, after what had arrived", async () => {
    const stream = openStream()
    const frontend = new Frontend(stream)
    const cause = new Error('reset')
    stream.push(frame('E', 'Mbye\0\0'))
    stream.destroy(cause)
    await turn()
    expect(await frontend.receive()).toEqual({ type: 'ErrorResponse', fields: [['M', 'bye']] })
    await expect(collect(frontend)).rejects.toMatchObject({ code: 'CONNECTION_CLOSED', cause })
    frontend.send({ type: 'Sync' })
    await expect(frontend.flush()).rejects.toMatchObject({ code: 'CONNECTION_CLOSED', cause })
  })

  test('destroying the stream ends a receive that waits', async () => {
    const stream = openStream()
    const waiting = new Backend(stream).receive()
    await turn()
    stream.destroy()
    await expect(waiting).rejects.toMatchObject(failure('CONNECTION_CLOSED'))
  })

  test.each([
    ['protocol 2', 'receiveStartupMessage', frame('', '\0\x02\0\0\0'), 'protocol 2.0'],
    ['direct TLS', 'receiveStartupMessage', Buffer.of(0x16, 3, 1, 2, 0), 'TLS handshake'],
    ['a startup message out of place', 'receive', encodeMessage(startup), 'receiveStartupMessage'],
  ])('a Backend names %s', async (_name, method, bytes, text) => {
    await expect(new Backend(streamOf([bytes]))[method]()).rejects.toMatchObject(
      failure('PROTOCOL_VIOLATION', text),
    )
  })
})

describe('encryption', () => {
  const answerTo = (type, bytes) => {
    const frontend = new Frontend(streamOf([Buffer.from(bytes)]))
    frontend.send({ type })
    return frontend.receive()
  }

  test('the answer is one byte that fits the request, or an error', async () => {
    expect(await answerTo('GSSENCRequest', 'G')).toEqual({ type: 'EncryptionResponse', answer: 'G' })
    expect(await answerTo('SSLRequest', frame('E', 'Mfull\0\0'))).toMatchObject({ type: 'ErrorResponse' })
    await expect(answerTo('SSLRequest', 'G')).rejects.toMatchObject(
      failure('PROTOCOL_VIOLATION', 'neither S'),
    )
  })

  test('both sides release their sockets and go on over TLS', async () => {
    const [client, server] = await socketPair()
    const frontend = new Frontend(client)
    const backend = new Backend(server)
    frontend.send({ type: 'SSLRequest' })
    await frontend.flush()
    expect(await backend.receiveStartupMessage()).toEqual({ type: 'SSLRequest' })
    backend.send({ type: 'EncryptionResponse', answer: 'S' })
    await backend.flush()
    expect(await frontend.receive()).toEqual({ type: 'EncryptionResponse', answer: 'S' })
    frontend.release()
    backend.release()

    // A pre-shared key spares the test a certificate.
    const psk = Buffer.alloc(32, 1)
    const tls = { ciphers: 'PSK-AES128-GCM-SHA256', maxVersion: 'TLSv1.2' }
    const secureBackend = new Backend(
      new TLSSocket(server, { ...tls, isServer: true, pskCallback: () => psk }),
    )
    const secureFrontend = new Frontend(
      connectTls({
        ...tls,
        socket: client,
        pskCallback: () => ({ psk, identity: 'me' }),
        checkServerIdentity() {},
      }),
    )
    secureFrontend.send(startup)
    await secureFrontend.flush()
    expect(await secureBackend.receiveStartupMessage()).toEqual(startup)
    await expect(frontend.receive()).rejects.toMatchObject(failure('STREAM_RELEASED'))
  })

  test('a message sent ahead of the handshake fails it', async () => {
    const [client, server] = await socketPair()
    const plain = new Backend(server)
    client.write(encodeAll([{ type: 'SSLRequest' }, startup]))
    await plain.receiveStartupMessage()
    plain.release()
    const secure = new Backend(new TLSSocket(server, { isServer: true }))
    await expect(secure.receiveStartupMessage()).rejects.toMatchObject(failure('CONNECTION_CLOSED'))
  })

  test('release leaves the unread bytes in the stream, even one that has ended', async () => {
    const stream = openStream()
    const backend = new Backend(stream)
    stream.push(encodeAll([startup, { type: 'Sync' }]))
    stream.push(null)
    await backend.receiveStartupMessage()
    await turn()
    backend.release()
    const sink = openStream()
    await once(stream.pipe(sink), 'finish')
    expect(Buffer.concat(sink.written)).toEqual(frame('S', ''))
  })
})
