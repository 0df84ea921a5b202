import { LARGEST_MESSAGE_BYTES, type MessageWriter } from '../protocol/message-writer.js'
import { codecFor } from './codec-for.js'
import { writeBinaryField } from './codecs/argument-bytes.js'
import { bytesOf, unwrap } from './codecs/argument-text.js'
import { writeString } from './codecs/binary-fields.js'
import type { Codec } from './codecs/codec.js'
import type { TypeContext } from './type-context.js'
import { invalidArgument } from './value-errors.js'

/** Writes a Bind's format codes and values. After a throw the caller rewinds the writer. */
export type ArgumentWriter = (writer: MessageWriter, args: readonly unknown[]) => void

const TEXT = 0
const BINARY = 1

/** Without `binary`, values go as text where they can, so the server is free to infer other types than `oids`. */
export function createArgumentWriter(
  oids: readonly number[],
  context: TypeContext,
  binary = true,
): ArgumentWriter {
  const codecs = oids.map((oid) => codecFor(oid, context))
  const typeNames = oids.map((oid) => context.catalog.typeName(oid))
  const count = oids.length
  return (writer, args) => {
    // Each value picks its own format, so the codes are filled in as the values are written.
    writer.int16(count).reserve(count * 2)
    const formatsAt = writer.position
    writer.position += count * 2
    writer.int16(count)
    let index = 0
    try {
      for (; index < count; index++) {
        const format = writeArgument(writer, args[index], codecs[index]!, binary)
        writer.buffer[formatsAt + index * 2] = 0
        writer.buffer[formatsAt + index * 2 + 1] = format
        if (writer.position - formatsAt > LARGEST_MESSAGE_BYTES) {
          throw new Error('it makes the arguments too large for one message, whose limit is 1 GiB')
        }
      }
    } catch (error) {
      throw invalidArgument(`argument $${index + 1}`, typeNames[index]!, error)
    }
  }
}

function writeArgument(writer: MessageWriter, argument: unknown, codec: Codec, binary: boolean): number {
  const value = unwrap(argument, codec)
  if (typeof value !== 'string') {
    const start = writer.position
    // Tried even where text is wanted, since this is also where values are checked.
    if (writeBinaryField(writer, value, codec) && (binary || needsBinary(value, codec))) return BINARY
    writer.position = start
    const bytes = bytesOf(value)
    // As on node-postgres, bytes are the binary format of whatever the type is.
    if (bytes && !codec.claims?.(value as object)) {
      writer.int32(bytes.length).bytes(bytes)
      return BINARY
    }
  }
  const text = typeof value === 'string' ? value : codec.format(value)
  const start = writer.int32(0).position
  writeString(writer, text)
  writer.setInt32(start - 4, writer.position - start)
  return TEXT
}

/** Bytes, and NULL at any depth: in an array's text, `array_nulls = off` would make it a word. */
function needsBinary(value: unknown, codec: Codec): boolean {
  if (Array.isArray(value)) return codec.shape.kind === 'array' && hasNull(value)
  return bytesOf(value) !== undefined || hasNull(value)
}

function hasNull(value: unknown): boolean {
  return value === null || value === undefined || (Array.isArray(value) && value.findIndex(hasNull) >= 0)
}
