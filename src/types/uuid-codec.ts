import { bytesOf, formatUntyped } from './argument-text.js'
import { expectBytes } from './binary-fields.js'
import { type Codec, keepText } from './codec.js'

const HYPHEN = 0x2d
const HEX_UNITS = Uint8Array.from(Buffer.from('0123456789abcdef'))
/** Where each of the 16 bytes is in the text. */
const PLACES = Uint8Array.of(0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34)
const HEX_VALUES = Int8Array.from({ length: 128 }, (_, unit) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(unit).toLowerCase()),
)

const units = Array.from({ length: 36 }, () => HYPHEN)

/** One flat string from a reused array. Joining pieces would leave a tree of twenty strings. */
function read(buffer: Buffer, start: number, end: number): string {
  expectBytes(end - start, 16)
  for (let index = 0; index < 16; index++) {
    const byte = buffer[start + index]!
    const place = PLACES[index]!
    units[place] = HEX_UNITS[byte >> 4]!
    units[place + 1] = HEX_UNITS[byte & 15]!
  }
  return String.fromCharCode.apply(null, units)
}

export const uuidCodec: Codec = {
  shape: { kind: 'string' },
  parse: keepText,
  read,
  format(value) {
    const bytes = bytesOf(value)
    return bytes?.length === 16 ? read(bytes, 0, 16) : formatUntyped(value)
  },
  write(writer, value) {
    if (typeof value !== 'string' || value.length !== 36) return false
    if (value[8] !== '-' || value[13] !== '-' || value[18] !== '-' || value[23] !== '-') return false
    writer.reserve(16)
    const { buffer, position } = writer
    for (let index = 0; index < 16; index++) {
      const high = value.charCodeAt(PLACES[index]!)
      const low = value.charCodeAt(PLACES[index]! + 1)
      const byte = (high | low) < 128 ? (HEX_VALUES[high]! << 4) | HEX_VALUES[low]! : -1
      if (byte < 0) return false
      buffer[position + index] = byte
    }
    writer.position += 16
    return true
  },
}
