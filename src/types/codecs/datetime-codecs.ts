import type { MessageWriter } from '../../protocol/message-writer.js'
import { formatUntyped, isDate } from './argument-text.js'
import { expectBytes, int32At, TWO_TO_32 } from './binary-fields.js'
import {
  DAY_MS,
  formatInstant,
  fromWallClock,
  LATEST_DATE_MS,
  startOfDay,
  timeOf,
  toWallClock,
} from './calendar.js'
import type { Codec } from './codec.js'

/** PostgreSQL counts from 2000. */
const EPOCH_MS = Date.UTC(2000, 0, 1)
/** 24 November 4714 BC. */
const EARLIEST_MS = Date.UTC(-4713, 10, 24)
const INT32_MAX = 0x7fff_ffff
const INT32_MIN = -0x8000_0000

const ISO_OUTPUT =
  /^(\d{4,})-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d)(?:\.(\d+))?(?:([+-])(\d+)(?::(\d\d))?(?::(\d\d))?)?)?( BC)?$/

/** The strings that mean one thing whatever the server's settings. The server reads all others. */
const ISO_INPUT =
  /^(\d{4})-(\d\d)-(\d\d)(?:[ T]([01]\d|2[0-3]):([0-5]\d):([0-5]\d)(?:\.(\d{1,6}))?(Z|([+-])(0\d|1[0-5])(?::([0-5]\d))?)?)?$/

function toDate(time: number): Date {
  if (!(Math.abs(time) <= LATEST_DATE_MS)) {
    throw new Error("it is later than any Date; ask for the type as 'string' in the types option")
  }
  return new Date(time)
}

function toLocal(value: Date | number): Date | number {
  return typeof value === 'number' ? value : toDate(fromWallClock(value.getTime()).getTime())
}

const secondsOf = (hours = '0', minutes = '0', seconds = '0') => (+hours * 60 + +minutes) * 60 + +seconds

/** No other DateStyle starts with four digits and a hyphen, so the text itself shows a changed setting. */
function parseDateTime(text: string): Date | number {
  const parts = ISO_OUTPUT.exec(text)
  if (parts === null) {
    if (text === 'infinity') return Infinity
    if (text === '-infinity') return -Infinity
    throw new Error('the server did not write it in ISO style; set DateStyle to ISO')
  }
  const year = parts[12] ? 1 - +parts[1]! : +parts[1]!
  const offset = secondsOf(parts[9], parts[10], parts[11])
  const seconds = secondsOf(parts[4], parts[5], parts[6]) + (parts[8] === '-' ? offset : -offset)
  const milliseconds = parts[7] ? +parts[7].slice(0, 3).padEnd(3, '0') : 0
  return toDate(startOfDay(year, +parts[2]!, +parts[3]!) + seconds * 1000 + milliseconds)
}

function readTimestamp(buffer: Buffer, start: number, end: number): Date | number {
  expectBytes(end - start, 8)
  const high = int32At(buffer, start)
  const low = int32At(buffer, start + 4) >>> 0
  if (high === INT32_MAX && low === TWO_TO_32 - 1) return Infinity
  if (high === INT32_MIN && low === 0) return -Infinity
  // 2^32 is 4,294,967,000 + 296, so this divides 64 bits by 1,000 exactly and without a bigint.
  return toDate(high * 4_294_967 + Math.floor((high * 296 + low) / 1000) + EPOCH_MS)
}

function readDate(buffer: Buffer, start: number, end: number): Date | number {
  expectBytes(end - start, 4)
  const days = int32At(buffer, start)
  if (days === INT32_MAX) return Infinity
  return days === INT32_MIN ? -Infinity : toDate(days * DAY_MS + EPOCH_MS)
}

function writeTimestamp(writer: MessageWriter, time: number, microseconds: number): void {
  if (time === Infinity) writer.int32(INT32_MAX).int32(-1)
  else if (time === -Infinity) writer.int32(INT32_MIN).int32(0)
  else {
    // The halves are multiplied apart, since the product can pass 2^53.
    const high = Math.floor((time - EPOCH_MS) / TWO_TO_32)
    const low = (time - EPOCH_MS - high * TWO_TO_32) * 1000 + microseconds
    writer.int32(high * 1000 + Math.floor(low / TWO_TO_32)).int32(low | 0)
  }
}

function writeDate(writer: MessageWriter, time: number): void {
  if (Number.isFinite(time)) writer.int32(Math.floor((time - EPOCH_MS) / DAY_MS))
  else writer.int32(time > 0 ? INT32_MAX : INT32_MIN)
}

type DateTimeType = 'timestamptz' | 'timestamp' | 'date'

/** The codec of a date or time type. `local` takes its zoneless values to be on the process's clock. */
function dateTimeCodec(type: DateTimeType, local: boolean): Codec {
  const read = type === 'date' ? readDate : readTimestamp
  const write = type === 'date' ? writeDate : writeTimestamp

  const checkedTime = (date: Date) => {
    const time = local ? toWallClock(date) : timeOf(date)
    if (!(time >= EARLIEST_MS && time <= LATEST_DATE_MS)) {
      throw new Error(`the Date is out of range for ${type}, which starts in 4714 BC`)
    }
    return time
  }

  const writeIsoString = (writer: MessageWriter, text: string) => {
    const parts = ISO_INPUT.exec(text)
    if (parts === null || (type === 'timestamptz' && parts[8] === undefined)) return false
    const [year, month, day] = [+parts[1]!, +parts[2]!, +parts[3]!]
    const midnight = startOfDay(year, month, day)
    if (year < 1 || month < 1 || month > 12 || day < 1 || midnight >= startOfDay(year, month + 1, 1)) {
      return false
    }
    const offset = type === 'timestamptz' ? secondsOf(parts[10], parts[11]) : 0
    const seconds = secondsOf(parts[4], parts[5], parts[6]) + (parts[9] === '-' ? offset : -offset)
    write(writer, midnight + seconds * 1000, +(parts[7] ?? '').padEnd(6, '0'))
    return true
  }

  return {
    shape: { kind: 'date' },
    parse: local ? (text) => toLocal(parseDateTime(text)) : parseDateTime,
    read: local ? (buffer, start, end) => toLocal(read(buffer, start, end)) : read,
    format: (value) => (isDate(value) ? formatInstant(checkedTime(value)) : formatUntyped(value)),
    write(writer, value) {
      if (typeof value === 'string') return writeIsoString(writer, value)
      if (isDate(value)) write(writer, checkedTime(value), 0)
      else if (value === Infinity || value === -Infinity) write(writer, value, 0)
      else return false
      return true
    },
  }
}

export const timestamptzCodec = dateTimeCodec('timestamptz', false)
export const timestampCodec = dateTimeCodec('timestamp', false)
export const localTimestampCodec = dateTimeCodec('timestamp', true)
export const dateCodec = dateTimeCodec('date', false)
export const localDateCodec = dateTimeCodec('date', true)
