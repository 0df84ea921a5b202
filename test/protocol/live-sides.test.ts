import { duplexPair } from 'node:stream'
import { connect, DatabaseError } from 'pgloom'
import { Backend, encodeMessage, Frontend, toDatabaseError, toErrorResponse } from 'pgloom/protocol'
import { afterAll, describe, expect, test, vi } from 'vitest'
import { testDatabase } from '../support/database.js'
import { openStream } from './streams.js'

const { url, admin } = await testDatabase()
await admin('create table item (id int primary key); insert into item values (0)')
const connection = await connect(url)
afterAll(() => connection.end())

async function untilReady(frontend) {
  const messages = []
  await frontend.flush()
  while (messages.at(-1)?.type !== 'ReadyForQuery') messages.push(await frontend.receive())
  return messages
}

function run(frontend, sql) {
  frontend.send({ type: 'Query', sql })
  return untilReady(frontend)
}

const traceInto = (lines) => ({ write: (line) => lines.push(line), suppressTimestamps: true })

describe('a trace on a live side', () => {
  test('has the messages between its start and its stop, and a refused start leaves it running', async () => {
    const lines = []
    await connection.withFrontend(async (frontend) => {
      await run(frontend, 'select 1')
      frontend.startTrace(traceInto(lines))
      expect(() => frontend.startTrace({})).toThrow(/write\(line\)/)
      await run(frontend, '')
      frontend.stopTrace()
      await run(frontend, 'select 3')
    })
    expect(lines).toEqual(['F\t5\tQuery\t ""\n', 'B\t4\tEmptyQueryResponse\n', 'B\t5\tReadyForQuery\t I\n'])
  })

  test('started in the middle of authentication, names the answer and hides it', async () => {
    const [client, server] = duplexPair()
    const [frontend, backend] = [new Frontend(client), new Backend(server)]
    expect([frontend.authType, backend.authType]).toEqual([undefined, undefined])
    backend.send({ type: 'AuthenticationSASLContinue', data: Buffer.from('challenge') })
    await backend.flush()
    await frontend.receive()
    expect([frontend.authType, backend.authType]).toEqual(Array(2).fill('AuthenticationSASLContinue'))

    const lines = []
    for (const side of [frontend, backend]) side.startTrace(traceInto(lines))
    frontend.send({ type: 'SASLResponse', data: Buffer.from('proof') })
    await frontend.flush()
    await backend.receive()
    expect(lines).toEqual(Array(2).fill("F\t9\tSASLResponse\t 'BBBB'\n"))
  })
})

test('a side counts the bytes that wait to be received and to be flushed', async () => {
  const stream = openStream()
  const backend = new Backend(stream)
  stream.push(Buffer.concat([{ type: 'Query', sql: 'a' }, { type: 'Sync' }].map(encodeMessage)))
  const counts = [backend.unreadBytes]
  for (const _ of [1, 2]) counts.push(await backend.receive().then(() => backend.unreadBytes))
  expect(counts).toEqual([12, 5, 0])

  backend.send({ type: 'ReadyForQuery', status: 'I' })
  expect(backend.unflushedBytes).toBe(6)
  await backend.flush()
  expect(backend.unflushedBytes).toBe(0)
  expect(backend.release()).toBe(stream)
})

describe('sendCopyData', () => {
  test.each([
    [Frontend, 'F'],
    [Backend, 'B'],
  ])('hands the stream the very memory, after what was buffered (%#)', async (Side, direction) => {
    const [stream, lines] = [openStream(), []]
    const side = new Side(stream, { wireTrace: traceInto(lines) })
    const data = new Uint8Array([0, 97, 98, 0]).subarray(1, 3)
    side.send({ type: 'CopyDone' })
    await side.sendCopyData(data)
    expect(stream.written.at(-1).buffer).toBe(data.buffer)
    expect(Buffer.concat(stream.written)).toEqual(
      Buffer.concat([{ type: 'CopyDone' }, { type: 'CopyData', data }].map(encodeMessage)),
    )
    expect(lines.at(-1)).toBe(`${direction}\t6\tCopyData\t 'ab'\n`)
  })

  test('lets one buffer carry a whole COPY', async () => {
    const buffer = Buffer.alloc(8 * 20_000)
    await connection.withFrontend(async (frontend) => {
      frontend.send({ type: 'Query', sql: 'copy item from stdin' })
      await frontend.sendCopyData(Buffer.alloc(0))
      for (let id = 1; id <= 60_000; ) {
        for (let at = 0; at < buffer.length; at += 8) buffer.write(`${id++}\n`.padStart(8), at)
        await frontend.sendCopyData(buffer)
      }
      frontend.send({ type: 'CopyDone' })
      await untilReady(frontend)
    })
    expect(await admin('select count(*)::int, max(id) from item')).toEqual([{ count: 60_001, max: 60_000 }])
  })

  test('rejects what is not bytes with nothing lost, and rejects when the stream closes under it', async () => {
    const [client] = duplexPair()
    const frontend = new Frontend(client)
    frontend.send({ type: 'Sync' })
    await expect(frontend.sendCopyData('text')).rejects.toMatchObject({ code: 'INVALID_MESSAGE' })
    expect(frontend.unflushedBytes).toBe(5)
    const unread = frontend.sendCopyData(Buffer.alloc(1 << 20))
    await vi.waitFor(() => expect(client.writableLength).toBeGreaterThan(0))
    client.destroy()
    await expect(unread).rejects.toMatchObject({ code: 'CONNECTION_CLOSED' })
    await expect(frontend.sendCopyData(Buffer.of(1))).rejects.toMatchObject({ code: 'CONNECTION_CLOSED' })
  })
})

describe('an ErrorResponse', () => {
  test.each([
    'insert into item values (0)',
    'insert into item values (null)',
    'select idd from item',
    "do $$ begin execute 'select nope'; end $$",
  ])('for %s becomes the error that pg has, and then the same message', async (sql) => {
    const [message] = await connection.withFrontend((frontend) => run(frontend, sql))
    const error = toDatabaseError(message)
    const { name, length, ...expected } = await admin(sql).catch((cause) => cause)
    expect(error).toBeInstanceOf(DatabaseError)
    expect({ ...error }).toEqual(expected)
    expect(toErrorResponse(error)).toEqual(message)
  })

  test('can be made from a code and a message', () => {
    expect(toErrorResponse({ code: '42501', message: 'no' }).fields.join(' ')).toBe(
      'S,ERROR V,ERROR C,42501 M,no',
    )
  })

  test.each([
    [() => toErrorResponse(new Error('plain')), /SQLSTATE/],
    [() => toErrorResponse({ code: '42501', message: 'a\0b' }), /fields/],
    [() => toDatabaseError({ type: 'Sync' }), /not Sync/],
  ])('is not made from, nor mistaken for, anything else (%#)', (convert, message) => {
    expect(convert).toThrow(message)
  })
})
