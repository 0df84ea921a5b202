import { toText } from './argument-text.js'
import type { Codec } from './codec.js'
import { LiteralScanner, quote } from './quoted-text.js'

/** A range under `range: 'object'`. A null bound means that there is none, as do both in an empty range. */
export interface Range<Bound = unknown> {
  lower: Bound | null
  upper: Bound | null
  lowerInclusive: boolean
  upperInclusive: boolean
  empty: boolean
}

const KEYS = ['lower', 'upper', 'lowerInclusive', 'upperInclusive', 'empty']

function scanRange(scanner: LiteralScanner, bound: Codec): Range {
  if (scanner.skip('empty')) {
    return { lower: null, upper: null, lowerInclusive: false, upperInclusive: false, empty: true }
  }
  const lowerInclusive = scanner.skip('[')
  if (!lowerInclusive) scanner.expect('(')
  const lower = scanner.field(',', ',')
  scanner.expect(',')
  const upper = scanner.field(']', ')')
  const upperInclusive = scanner.skip(']')
  if (!upperInclusive) scanner.expect(')')
  return {
    lower: lower === null ? null : bound.parse(lower),
    upper: upper === null ? null : bound.parse(upper),
    lowerInclusive,
    upperInclusive,
    empty: false,
  }
}

/** A misspelt key would otherwise make the range unbounded. */
function isRange(value: unknown): value is Partial<Range> {
  const keys = Object.keys(value as object)
  return keys.length > 0 && keys.every((key) => KEYS.includes(key))
}

export function rangeCodec(bound: Codec): Codec {
  const formatBound = (value: unknown) => {
    const text = toText(value, bound)
    return text === null ? '' : quote(text)
  }
  return {
    shape: { kind: 'range', bound: bound.shape },
    parse: (text) => scanRange(new LiteralScanner(text), bound),
    format(value) {
      if (!isRange(value)) throw new Error(`a range must be a string, or an object of ${KEYS.join(', ')}`)
      const { lower, upper, lowerInclusive = true, upperInclusive = false, empty } = value
      if (empty) return 'empty'
      return `${lowerInclusive ? '[' : '('}${formatBound(lower)},${formatBound(upper)}${upperInclusive ? ']' : ')'}`
    },
  }
}

export function multirangeCodec(bound: Codec): Codec {
  const range = rangeCodec(bound)
  return {
    shape: { kind: 'multirange', bound: bound.shape },
    parse(text) {
      const scanner = new LiteralScanner(text)
      const ranges: Range[] = []
      scanner.expect('{')
      while (!scanner.skip('}')) {
        ranges.push(scanRange(scanner, bound))
        scanner.skip(',')
      }
      return ranges
    },
    isElement: (value) => value.every((item) => item !== null && !Array.isArray(item)),
    format(value) {
      const ranges = Array.isArray(value) ? Array.from(value, (item) => toText(item, range)) : [null]
      if (ranges.includes(null)) throw new Error('a multirange must be a string, or an array of ranges')
      return `{${ranges.join()}}`
    },
  }
}
