// The proleptic Gregorian calendar, which PostgreSQL and JavaScript share. Times are milliseconds since 1970.

export const DAY_MS = 86_400_000
export const LATEST_DATE_MS = 8.64e15

/** The calendar repeats every 400 years. */
const CYCLE_MS = 146_097 * DAY_MS

export function timeOf(date: Date): number {
  const time = date.getTime()
  if (Number.isNaN(time)) throw new Error('it is an invalid Date')
  return time
}

/** Midnight UTC of a day, where year 0 is 1 BC. */
export function startOfDay(year: number, month: number, day: number): number {
  // Date.UTC takes the years 0 to 99 for 1900 to 1999.
  if (year >= 0 && year < 100) return Date.UTC(year + 400, month - 1, day) - CYCLE_MS
  return Date.UTC(year, month - 1, day)
}

/** What the process's clock shows at `date`, as if that were UTC. */
export function toWallClock(date: Date): number {
  timeOf(date)
  // getTimezoneOffset() would lose the seconds of old offsets.
  const seconds = (date.getHours() * 60 + date.getMinutes()) * 60 + date.getSeconds()
  const midnight = startOfDay(date.getFullYear(), date.getMonth() + 1, date.getDate())
  return midnight + seconds * 1000 + date.getMilliseconds()
}

/** The moment at which the process's clock shows `wallClock`. */
export function fromWallClock(wallClock: number): Date {
  const shown = new Date(wallClock)
  const year = shown.getUTCFullYear()
  // Given as months before the year 100, the years 0 to 99 are not taken for 1900 to 1999.
  const [anchor, months] = year >= 0 && year < 100 ? [100, (year - 100) * 12] : [year, 0]
  return new Date(
    anchor,
    months + shown.getUTCMonth(),
    shown.getUTCDate(),
    shown.getUTCHours(),
    shown.getUTCMinutes(),
    shown.getUTCSeconds(),
    shown.getUTCMilliseconds(),
  )
}

/** ISO 8601 in UTC, with years as PostgreSQL writes them. Every DateStyle reads it the same way. */
export function formatInstant(time: number): string {
  const date = new Date(time)
  const year = date.getUTCFullYear()
  const afterYear = date.toISOString().slice(-20)
  return `${String(year < 1 ? 1 - year : year).padStart(4, '0')}${afterYear}${year < 1 ? ' BC' : ''}`
}
