import type { MessageWriter } from '../../protocol/message-writer.js'
import { formatUntyped } from './argument-text.js'
import { type Codec, keepText } from './codec.js'

const ZERO = 0x30
const MINUS = 0x2d
const POINT = 0x2e

const NEGATIVE = 0x4000
const SPECIAL_SIGNS = new Map([
  ['NaN', 0xc000],
  ['Infinity', 0xd000],
  ['-Infinity', 0xf000],
])

/** Well inside every limit of the binary format. */
const LONGEST_PLAIN = 1000

/** Where the point is or would be, or -1 unless the text from `first` on is digits with at most one point. */
function findPoint(text: string, first: number): number {
  let point = text.length
  for (let at = first; at < text.length; at++) {
    const unit = text.charCodeAt(at)
    if (unit === POINT && point === text.length) point = at
    else if (unit < ZERO || unit > ZERO + 9) return -1
  }
  return point === first ? -1 : point
}

/** Writes groups of four digits on either side of the point. The server strips groups of zeros itself. */
function writeDecimal(writer: MessageWriter, text: string): boolean {
  const first = text.charCodeAt(0) === MINUS ? 1 : 0
  const point = text.length > LONGEST_PLAIN ? -1 : findPoint(text, first)
  if (point < 0) {
    const sign = SPECIAL_SIGNS.get(text)
    if (sign !== undefined) writer.int32(0).int16(sign).int16(0)
    return sign !== undefined
  }
  const scale = Math.max(text.length - point - 1, 0)
  const wholeGroups = (point - first + 3) >> 2
  const groups = wholeGroups + ((scale + 3) >> 2)
  writer.int32((groups << 16) | (wholeGroups - 1)).int32(((first ? NEGATIVE : 0) << 16) | scale)
  let at = point - wholeGroups * 4
  for (let group = 0; group < groups; group++) {
    if (at === point) at++
    let digits = 0
    for (const end = at + 4; at < end; at++) {
      digits = digits * 10 + (at >= first && at < text.length ? text.charCodeAt(at) - ZERO : 0)
    }
    writer.int16(digits)
  }
  return true
}

/** Results come as text, which is already the value. */
export const numericCodec: Codec = {
  shape: { kind: 'string' },
  parse: keepText,
  format: formatUntyped,
  write(writer, value) {
    if (typeof value === 'string') return writeDecimal(writer, value)
    return (typeof value === 'number' || typeof value === 'bigint') && writeDecimal(writer, `${value}`)
  },
}
