import { formatUntyped } from './argument-text.js'
import { expectBytes, int32At, TWO_TO_32, writeBigInt64, writeInt64 } from './binary-fields.js'
import { type Codec, keepText, type Reader } from './codec.js'

/** Strings that a number holds exactly. The server reads every other spelling. */
const SHORT_INTEGER = /^-?\d{1,15}$/
const LONG_INTEGER = /^-?\d{1,19}$/

function refusal(value: number | bigint, type: string, range: string): Error {
  // The value stays out of the message, as arguments stay out of logs.
  const isWhole = typeof value === 'bigint' || Number.isInteger(value)
  return new Error(
    isWhole
      ? `the number is out of range for ${type} (${range})`
      : `${Number.isFinite(value) ? 'a fraction' : value} is not valid for ${type}, which holds integers`,
  )
}

function smallIntegerCodec(type: string, bytes: 2 | 4, least: number, most: number, read: Reader): Codec {
  const checked = (value: number | bigint) => {
    const number = Number(value)
    if (Number.isInteger(number) && number >= least && number <= most) return number
    throw refusal(value, type, `${least} to ${most}`)
  }
  return {
    shape: { kind: 'number', integer: true },
    parse: Number,
    read,
    format: (value) =>
      typeof value === 'number' || typeof value === 'bigint' ? `${checked(value)}` : formatUntyped(value),
    write(writer, value) {
      let number: number
      if (typeof value === 'number' || typeof value === 'bigint') number = checked(value)
      else if (typeof value === 'string' && SHORT_INTEGER.test(value)) number = Number(value)
      else return false
      if (number < least || number > most) return false
      if (bytes === 2) writer.int16(number)
      else writer.int32(number)
      return true
    },
  }
}

export const int2Codec = smallIntegerCodec('int2', 2, -0x8000, 0x7fff, (buffer, start, end) => {
  expectBytes(end - start, 2)
  return ((buffer[start]! << 24) >> 16) | buffer[start + 1]!
})

export const int4Codec = smallIntegerCodec('int4', 4, -0x8000_0000, 0x7fff_ffff, (buffer, start, end) => {
  expectBytes(end - start, 4)
  return int32At(buffer, start)
})

/** The server takes a negative int4 for the oid with the same bits. */
export const oidCodec = smallIntegerCodec('oid', 4, -0x8000_0000, 0xffff_ffff, (buffer, start, end) => {
  expectBytes(end - start, 4)
  return int32At(buffer, start) >>> 0
})

const fitsInt8 = (value: bigint) => BigInt.asIntN(64, value) === value

function checkInt8(value: number | bigint): void {
  if (typeof value === 'bigint' ? fitsInt8(value) : Number.isSafeInteger(value)) return
  if (Number.isInteger(value) && fitsInt8(BigInt(value))) {
    throw new Error(
      'the number is out of range of the safe integers and may be rounded; pass a bigint or a string',
    )
  }
  throw refusal(value, 'int8', '-2^63 to 2^63 - 1')
}

const int8Arguments: Pick<Codec, 'format' | 'write'> = {
  format(value) {
    if (typeof value === 'number' || typeof value === 'bigint') checkInt8(value)
    return formatUntyped(value)
  },
  write(writer, value) {
    if (typeof value === 'number' || typeof value === 'bigint') {
      checkInt8(value)
      if (typeof value === 'number') writeInt64(writer, value)
      else writeBigInt64(writer, value)
    } else if (typeof value !== 'string') return false
    else if (SHORT_INTEGER.test(value)) writeInt64(writer, Number(value))
    else if (LONG_INTEGER.test(value) && fitsInt8(BigInt(value))) writeBigInt64(writer, BigInt(value))
    else return false
    return true
  },
}

/** Exact when the result is a safe integer. */
function readRoundedInt8(buffer: Buffer, start: number, end: number): number {
  expectBytes(end - start, 8)
  return int32At(buffer, start) * TWO_TO_32 + (int32At(buffer, start + 4) >>> 0)
}

function safe(value: number): number {
  if (Number.isSafeInteger(value)) return value
  throw new Error(
    "it is not a safe integer, so a number would round it; set types.int8 to 'bigint' or 'string'",
  )
}

export const int8Codecs: Record<'string' | 'bigint' | 'number', Codec> = {
  string: {
    ...int8Arguments,
    shape: { kind: 'string' },
    parse: keepText,
    read(buffer, start, end) {
      const value = readRoundedInt8(buffer, start, end)
      return `${Number.isSafeInteger(value) ? value : buffer.readBigInt64BE(start)}`
    },
  },
  bigint: {
    ...int8Arguments,
    shape: { kind: 'bigint' },
    parse: BigInt,
    read(buffer, start, end) {
      const value = readRoundedInt8(buffer, start, end)
      return Number.isSafeInteger(value) ? BigInt(value) : buffer.readBigInt64BE(start)
    },
  },
  number: {
    ...int8Arguments,
    shape: { kind: 'number', integer: true },
    parse: (text) => safe(Number(text)),
    read: (buffer, start, end) => safe(readRoundedInt8(buffer, start, end)),
  },
}
