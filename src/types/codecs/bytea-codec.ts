import { bytesOf, formatUntyped } from './argument-text.js'
import type { Codec } from './codec.js'

const BACKSLASH = 0x5c

const malformedHex = () => new Error("the server's hex is malformed")

/** A copy with memory of its own. Node's shared pool would expose, and keep alive, other values' bytes. */
function copy(buffer: Buffer, start: number, end: number): Buffer {
  const bytes = Buffer.allocUnsafeSlow(end - start)
  buffer.copy(bytes, 0, start, end)
  return bytes
}

/** Under `bytea_output = escape` a backslash is doubled or starts three octal digits, so `\x` is hex. */
function parse(text: string): Buffer {
  if (text.startsWith('\\x')) {
    const bytes = Buffer.allocUnsafeSlow((text.length - 2) >> 1)
    if (bytes.write(text.slice(2), 'hex') < bytes.length) throw malformedHex()
    return bytes
  }
  const bytes = Buffer.from(text, 'latin1')
  let kept = 0
  for (let at = 0; at < bytes.length; at++) {
    if (bytes[at] !== BACKSLASH || bytes[++at] === BACKSLASH) {
      bytes[kept++] = bytes[at]!
    } else {
      bytes[kept++] = ((bytes[at]! & 7) << 6) | ((bytes[at + 1]! & 7) << 3) | (bytes[at + 2]! & 7)
      at += 2
    }
  }
  return copy(bytes, 0, kept)
}

const HEX_PER_PIECE = 64 * 1024

/** `parse`, straight from the message. Large values are much quicker in pieces, and may not fit in one string. */
export function readByteaText(buffer: Buffer, start: number, end: number): Buffer {
  if (end - start <= HEX_PER_PIECE || buffer.toString('latin1', start, start + 2) !== '\\x')
    return parse(buffer.toString('latin1', start, end))
  const bytes = Buffer.allocUnsafeSlow((end - start - 2) >> 1)
  let written = 0
  for (let at = start + 2; at < end; at += HEX_PER_PIECE)
    written += bytes.write(buffer.toString('latin1', at, Math.min(end, at + HEX_PER_PIECE)), written, 'hex')
  if (written < bytes.length) throw malformedHex()
  return bytes
}

function toBytes(value: unknown): Buffer {
  if (Array.isArray(value)) throw new Error('an array is not bytes; pass Buffer.from(array)')
  return bytesOf(value) ?? Buffer.from(formatUntyped(value))
}

export const byteaCodec: Codec = {
  shape: { kind: 'buffer' },
  parse,
  read: copy,
  format: (value) => `\\x${toBytes(value).toString('hex')}`,
  write(writer, value) {
    if (typeof value === 'string') return false
    writer.bytes(toBytes(value))
    return true
  },
}
