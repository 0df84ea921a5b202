import PostgresInterval from 'postgres-interval'
import { formatUntyped } from './argument-text.js'
import { expectBytes, int32At, writeBigInt64 } from './binary-fields.js'
import type { Codec } from './codec.js'

/** An interval's fields, from `years` to `milliseconds`, which has the microseconds as its fraction. */
export type Interval = PostgresInterval.IPostgresInterval

const UNITS = ['years', 'months', 'days', 'hours', 'minutes', 'seconds', 'milliseconds'] as const
type Fields = { [Unit in (typeof UNITS)[number]]?: number }

/** What another IntervalStyle writes either fails this or, like `10:00:00`, means the same. */
const POSTGRES_STYLE =
  /^(?:[+-]?\d+ years? ?)?(?:[+-]?\d+ mons? ?)?(?:[+-]?\d+ days? ?)?(?:[+-]?\d\d+:\d\d:\d\d(?:\.\d+)?)?$/

const INT64_MAX = 2n ** 63n - 1n
const INT32_MAX = 2 ** 31 - 1

function parse(text: string): Interval | number {
  if (POSTGRES_STYLE.test(text)) return PostgresInterval(text)
  if (text === 'infinity') return Infinity
  if (text === '-infinity') return -Infinity
  throw new Error("the server did not write it in the default style; set IntervalStyle to 'postgres'")
}

function read(buffer: Buffer, start: number, end: number): Interval | number {
  expectBytes(end - start, 16)
  const microseconds = buffer.readBigInt64BE(start)
  const days = int32At(buffer, start + 8)
  const months = int32At(buffer, start + 12)
  if (months === INT32_MAX && days === INT32_MAX && microseconds === INT64_MAX) return Infinity
  if (months === ~INT32_MAX && days === ~INT32_MAX && microseconds === ~INT64_MAX) return -Infinity
  const withinHour = Number(microseconds % 3_600_000_000n)
  const interval = PostgresInterval('')
  // `| 0` and `+ 0` keep a negative zero out of the fields.
  interval.years = (months / 12) | 0
  interval.months = (months % 12) | 0
  interval.days = days
  interval.hours = Number(microseconds / 3_600_000_000n)
  interval.minutes = (withinHour / 60_000_000) | 0
  interval.seconds = ((withinHour % 60_000_000) / 1_000_000) | 0
  interval.milliseconds = (withinHour % 1_000_000) / 1000 + 0
  return interval
}

/** Ours, one from another copy of postgres-interval, or a plain object such as `{ days: 3 }`. */
function hasFields(value: unknown): value is Fields {
  if (typeof value !== 'object' || value === null) return false
  const entries = Object.entries(value)
  const units: readonly string[] = UNITS
  return entries.length > 0 && entries.every(([key, count]) => units.includes(key) && Number.isFinite(count))
}

export const intervalCodec: Codec = {
  shape: { kind: 'interval' },
  parse,
  read,
  // The text of its toPostgres() has one sign, which IntervalStyle sql_standard applies to every field.
  claims: (value) => 'toISO' in value && hasFields(value),
  format(value) {
    if (!hasFields(value)) return formatUntyped(value)
    const signed = (count: number | bigint = 0) =>
      `${count < 0 ? '' : '+'}${typeof count === 'bigint' || Number.isInteger(count) ? count : count.toFixed(12)}`
    const parts = exactParts(value)
    if (parts) {
      const { months, days, microseconds } = parts
      const time = `${signed(microseconds / HOUR)} hours ${signed(Number(microseconds % HOUR) / 1e6)} seconds`
      return `${signed(months)} months ${signed(days)} days ${time}`
    }
    const seconds = (value.seconds ?? 0) + (value.milliseconds ?? 0) / 1000
    const larger = UNITS.slice(0, 5).map((unit) => `${signed(value[unit])} ${unit}`)
    return `${larger.join(' ')} ${signed(seconds)} seconds`
  },
  write(writer, value) {
    const parts = hasFields(value) && exactParts(value)
    if (!parts) return false
    writeBigInt64(writer, parts.microseconds)
    writer.int32(parts.days).int32(parts.months)
    return true
  },
}

const HOUR = 3_600_000_000n

/** What the server stores. Undefined for a fraction of a larger unit, which is the server's to spread. */
function exactParts(value: Fields): { months: number; days: number; microseconds: bigint } | undefined {
  const { years = 0, months = 0, days = 0, hours = 0, minutes = 0, seconds = 0, milliseconds = 0 } = value
  const fraction = Math.round(milliseconds * 1000)
  if (![years, months, days, hours, minutes, seconds, fraction].every(Number.isSafeInteger)) return undefined
  const allMonths = years * 12 + months
  const allSeconds = BigInt(hours) * 3600n + BigInt(minutes) * 60n + BigInt(seconds)
  const microseconds = allSeconds * 1_000_000n + BigInt(fraction)
  if (
    (allMonths | 0) !== allMonths ||
    (days | 0) !== days ||
    BigInt.asIntN(64, microseconds) !== microseconds
  ) {
    throw new Error('it is out of range for interval')
  }
  return { months: allMonths, days, microseconds }
}
