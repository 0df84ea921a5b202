import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { MessageWriter } from '../../../src/protocol/message-writer.js'
import { createSlotCommand, startCommand } from '../../../src/replication/protocol/commands.js'
import { formatLsn, parseLsn } from '../../../src/replication/protocol/lsn.js'
import { PgoutputDecoder } from '../../../src/replication/protocol/pgoutput-decoder.js'
import {
  parseStreamMessage,
  writeStandbyStatusUpdate,
} from '../../../src/replication/protocol/stream-messages.js'

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex')
const withCode = (code) => expect.objectContaining({ code })

describe('LSNs', () => {
  test('are read in every form that a server writes, and written in one', () => {
    expect(parseLsn('16/B374D848')).toBe(0x16_b374_d848n)
    expect(parseLsn('0/01a2b3c4')).toBe(0x1a2b3c4n)
    expect(formatLsn(0x1_0000_000an)).toBe('1/A')
    expect(formatLsn(2n ** 64n - 1n)).toBe('FFFFFFFF/FFFFFFFF')
  })

  test('survive a round trip', () => {
    const lsns = fc.bigInt({ min: 0n, max: 2n ** 64n - 1n })
    fc.assert(
      fc.property(lsns, (lsn) => parseLsn(formatLsn(lsn)) === lsn),
      { seed: 7 },
    )
  })

  test('are refused when malformed or out of range', () => {
    for (const text of ['', '16', '1/', '1/2/3', ' 1/2', '1/123456789', 'g/1', '1/2\n', 12, undefined]) {
      expect(() => parseLsn(text)).toThrow(withCode('INVALID_LSN'))
    }
    for (const lsn of [-1n, 2n ** 64n, 5, '0/1'])
      expect(() => formatLsn(lsn)).toThrow(withCode('INVALID_LSN'))
  })
})

describe('stream messages', () => {
  test('keep all 64 bits of a position', () => {
    expect(parseStreamMessage(hex('6b fffffffffffffffe 00000000000f4240 01'))).toEqual({
      type: 'PrimaryKeepalive',
      walEnd: 2n ** 64n - 2n,
      serverTime: new Date('2000-01-01T00:00:01Z'),
      replyRequested: true,
    })
  })

  test('XLogData owns its bytes', () => {
    const body = hex('77 0000000000000001 0000000000000002 0000000000000000 abcd')
    const message = parseStreamMessage(body)
    body.fill(0)
    expect(message).toMatchObject({ type: 'XLogData', walStart: 1n, walEnd: 2n, data: hex('abcd') })
  })

  test('a status update has the layout of the manual, and a bad one writes nothing', () => {
    const writer = new MessageWriter()
    expect(() => writeStandbyStatusUpdate(writer, { write: 1n, apply: 2 })).toThrow(withCode('INVALID_LSN'))
    writeStandbyStatusUpdate(writer, { write: 2n ** 63n, flush: 0n, time: new Date('2000-01-01T00:00:01Z') })
    expect(writer.take()).toEqual(
      hex('64 00000026 72 8000000000000000 0000000000000000 8000000000000000 00000000000f4240 00'),
    )
  })
})

describe('the pgoutput decoder', () => {
  const update = hex('55 00000007 4b 0002 74 00000001 31 6e 4e 0002 62 00000002 0102 75')

  test('tells text, binary, NULL and unchanged values apart', () => {
    expect(new PgoutputDecoder().decode(update)).toEqual({
      type: 'Update',
      relationId: 7,
      oldKind: 'key',
      old: ['1', null],
      row: [hex('0102'), undefined],
    })
  })

  test('refuses a message that is cut anywhere, or runs over', () => {
    for (let end = 0; end < update.length; end++) {
      expect(() => new PgoutputDecoder().decode(update, 0, end)).toThrow(withCode('PROTOCOL_VIOLATION'))
    }
    expect(() => new PgoutputDecoder().decode(Buffer.concat([update, hex('00')]))).toThrow(/too many/)
  })

  test('meets random bytes with a message or a protocol error', () => {
    const types = fc.constantFrom(...Buffer.from('IUDBCORYTMSEcAbPpKr?'))
    const bytes = fc.array(fc.constantFrom(0, 0, 0, 1, 2, 255, ...Buffer.from('NKOtbnud')), { maxLength: 40 })
    const property = fc.property(types, bytes, (type, rest) => {
      try {
        return typeof new PgoutputDecoder().decode(Buffer.from([type, ...rest])).type === 'string'
      } catch (error) {
        return error.code === 'PROTOCOL_VIOLATION'
      }
    })
    fc.assert(property, { seed: 7, numRuns: 3000 })
  })
})

describe('commands', () => {
  test('quote names and values as the replication grammar wants', () => {
    expect(
      startCommand({ slot: 'a"b', lsn: 10n, pluginArguments: { 'x"': "it's \\", on: true, bare: null } }),
    ).toBe(`START_REPLICATION SLOT "a""b" LOGICAL 0/A ("x""" 'it''s \\', "on" 'true', "bare")`)
  })

  test('use the older syntax for PostgreSQL 14', () => {
    expect(createSlotCommand('s', { temporary: true, snapshot: 'export' }, 14)).toBe(
      'CREATE_REPLICATION_SLOT "s" TEMPORARY LOGICAL "pgoutput" EXPORT_SNAPSHOT',
    )
    expect(() => createSlotCommand('s', { twoPhase: true }, 14)).toThrow(/needs PostgreSQL 15/)
  })

  test('refuse a name that the server would cut short', () => {
    expect(() => startCommand({ slot: 'é'.repeat(32) })).toThrow(withCode('INVALID_OPTION'))
  })
})
