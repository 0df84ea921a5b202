import { bytesOf, formatUntyped } from './argument-text.js'
import { expectBytes } from './binary-fields.js'
import { type Codec, keepText } from './codec.js'

const HYPHEN = 0x2d
/** Each byte's first and second hexadecimal digit. */
const HIGH = Uint8Array.from({ length: 256 }, (_, byte) => (byte >> 4).toString(16).charCodeAt(0))
const LOW = Uint8Array.from({ length: 256 }, (_, byte) => (byte & 15).toString(16).charCodeAt(0))
/** Where each of the 16 bytes is in the text. */
const PLACES = Uint8Array.of(0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34)
const HEX_VALUES = Int8Array.from({ length: 128 }, (_, unit) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(unit).toLowerCase()),
)

/** One flat string from one call. Joining pieces would leave a tree of twenty strings. */
function read(buffer: Buffer, at: number, end: number): string {
  expectBytes(end - at, 16)
  // biome-ignore format: two bytes a line
  return String.fromCharCode(
    HIGH[buffer[at + 0]!]!, LOW[buffer[at + 0]!]!, HIGH[buffer[at + 1]!]!, LOW[buffer[at + 1]!]!,
    HIGH[buffer[at + 2]!]!, LOW[buffer[at + 2]!]!, HIGH[buffer[at + 3]!]!, LOW[buffer[at + 3]!]!, HYPHEN,
    HIGH[buffer[at + 4]!]!, LOW[buffer[at + 4]!]!, HIGH[buffer[at + 5]!]!, LOW[buffer[at + 5]!]!, HYPHEN,
    HIGH[buffer[at + 6]!]!, LOW[buffer[at + 6]!]!, HIGH[buffer[at + 7]!]!, LOW[buffer[at + 7]!]!, HYPHEN,
    HIGH[buffer[at + 8]!]!, LOW[buffer[at + 8]!]!, HIGH[buffer[at + 9]!]!, LOW[buffer[at + 9]!]!, HYPHEN,
    HIGH[buffer[at + 10]!]!, LOW[buffer[at + 10]!]!, HIGH[buffer[at + 11]!]!, LOW[buffer[at + 11]!]!,
    HIGH[buffer[at + 12]!]!, LOW[buffer[at + 12]!]!, HIGH[buffer[at + 13]!]!, LOW[buffer[at + 13]!]!,
    HIGH[buffer[at + 14]!]!, LOW[buffer[at + 14]!]!, HIGH[buffer[at + 15]!]!, LOW[buffer[at + 15]!]!,
  )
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
