import { bytesOf, formatUntyped } from './argument-text.js'
import type { Codec } from './codec.js'

const BACKSLASH = 0x5c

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
    if (bytes.write(text.slice(2), 'hex') < bytes.length) throw new Error("the server's hex is malformed")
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
