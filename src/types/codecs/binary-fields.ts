// Big-endian numbers and UTF-8 text, without the argument checks and calls into C++ of Buffer's methods.
import { isUtf8 } from 'node:buffer'
import type { MessageWriter } from '../../protocol/message-writer.js'

import { asciiReaders, SHORT_BYTES } from './short-ascii.js'

export const TWO_TO_32 = 0x1_0000_0000

const scratch = new DataView(new ArrayBuffer(8))

export function int32At(buffer: Buffer, at: number): number {
  return (buffer[at]! << 24) | (buffer[at + 1]! << 16) | (buffer[at + 2]! << 8) | buffer[at + 3]!
}

export function float64At(buffer: Buffer, at: number): number {
  scratch.setInt32(0, int32At(buffer, at))
  scratch.setInt32(4, int32At(buffer, at + 4))
  return scratch.getFloat64(0)
}

/** Refuses a value whose length is not that of its fixed-width type. */
export function expectBytes(length: number, expected: number): void {
  if (length !== expected) throw new Error(`the server sent ${length} bytes where ${expected} belong`)
}

export function writeFloat32(writer: MessageWriter, value: number): void {
  scratch.setFloat32(0, value)
  writer.int32(scratch.getInt32(0))
}

export function writeFloat64(writer: MessageWriter, value: number): void {
  scratch.setFloat64(0, value)
  writer.int32(scratch.getInt32(0)).int32(scratch.getInt32(4))
}

/** Writes a safe integer as 64 bits. */
export function writeInt64(writer: MessageWriter, value: number): void {
  writer.int32(Math.floor(value / TWO_TO_32)).int32(value | 0)
}

export function writeBigInt64(writer: MessageWriter, value: bigint): void {
  scratch.setBigInt64(0, value)
  writer.int32(scratch.getInt32(0)).int32(scratch.getInt32(4))
}

export function readString(buffer: Buffer, start: number, end: number): string {
  const short = end - start <= SHORT_BYTES ? asciiReaders[end - start]!(buffer, start) : undefined
  return short ?? readUtf8(buffer, start, end)
}

function readUtf8(buffer: Buffer, start: number, end: number): string {
  const text = buffer.toString(undefined, start, end)
  // The server does not report an encoding that is changed and changed back within one round trip.
  if (text.includes('\ufffd') && !isUtf8(buffer.subarray(start, end))) {
    throw new Error('the server did not send it as UTF-8; leave client_encoding at UTF8')
  }
  return text
}

/** Writes UTF-8, and refuses the one character that PostgreSQL's text cannot hold. */
export function writeString(writer: MessageWriter, text: string): void {
  const length = text.length
  if (length <= SHORT_BYTES) {
    writer.reserve(length)
    const { buffer, position } = writer
    let copied = 0
    for (; copied < length; copied++) {
      const unit = text.charCodeAt(copied)
      if (unit === 0 || unit > 0x7f) break
      buffer[position + copied] = unit
    }
    if (copied === length) {
      writer.position += length
      return
    }
  }
  if (text.includes('\0')) {
    throw new Error('text cannot contain a NUL character; remove it, or store the value as bytea')
  }
  writer.utf8(text)
}
