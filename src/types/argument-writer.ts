import { LARGEST_MESSAGE_BYTES, type MessageWriter } from '../protocol/message-writer.js'
import { codecFor } from './codec-for.js'
import { writeBinaryField } from './codecs/argument-bytes.js'
import { bytesOf, isDate, unwrap } from './codecs/argument-text.js'
import { writeString } from './codecs/binary-fields.js'
import type { Codec } from './codecs/codec.js'
import type { TypeContext } from './type-context.js'
import type { ResolvedTypes } from './type-options.js'
import { invalidArgument } from './value-errors.js'

/**
 * `binary` is for types that the server has confirmed for the statement. Otherwise values go as text, which it may
 * read as whatever type it infers. Under `array_nulls = off`, text cannot put a NULL in an array.
 */
export type ArgumentFormat = 'binary' | 'text' | 'text without array nulls'

/** Writes a Bind's format codes and values. After a throw the caller rewinds the writer. */
export type ArgumentWriter = (writer: MessageWriter, args: readonly unknown[], format: ArgumentFormat) => void

const TEXT = 0
const BINARY = 1

export function createArgumentWriter(oids: readonly number[], context: TypeContext): ArgumentWriter {
  const codecs = oids.map((oid) => codecFor(oid, context))
  const count = oids.length
  return (writer, args, preferred) => {
    // Each value picks its own format, so the codes are filled in as the values are written.
    writer.int16(count).reserve(count * 2)
    const formatsAt = writer.position
    writer.position += count * 2
    writer.int16(count)
    let index = 0
    try {
      for (; index < count; index++) {
        const format = writeArgument(writer, args[index], codecs[index]!, preferred)
        writer.buffer[formatsAt + index * 2] = 0
        writer.buffer[formatsAt + index * 2 + 1] = format
        if (writer.position - formatsAt > LARGEST_MESSAGE_BYTES) {
          throw new Error('it makes the arguments too large for one message, whose limit is 1 GiB')
        }
      }
    } catch (error) {
      throw invalidArgument(`argument $${index + 1}`, context.catalog.typeName(oids[index]!), error)
    }
  }
}

/** The same for arguments of which none `needsType`. */
export function writeUntypedArguments(writer: MessageWriter, args: readonly unknown[]): void {
  writer.int16(0).int16(args.length)
  let index = 0
  try {
    for (; index < args.length; index++) {
      const value = args[index]
      if (value === null || value === undefined) writer.int32(-1)
      else writeText(writer, `${value}`)
    }
  } catch (error) {
    throw invalidArgument(`argument $${index + 1}`, 'as text', error)
  }
}

/** Whether the value's text depends on its parameter's type, or the server would take what that type refuses. */
export function needsType(value: unknown, hasEncoders: boolean): boolean {
  if (typeof value === 'string' || value === null || value === undefined) return false
  if (hasEncoders) return true
  if (typeof value !== 'number') return typeof value !== 'boolean' && typeof value !== 'bigint'
  return Object.is(value, -0) || (Number.isInteger(value) && !Number.isSafeInteger(value))
}

/**
 * Whether `value`, written for the built-in type `typeName`, is what node-postgres sends for any type. The
 * outcome is then right even if the parameter's type has changed.
 */
export function suitsAnyType(value: unknown, typeName: string, types: ResolvedTypes): boolean {
  if (hasEncoders(types)) return false
  if (!needsType(value, false)) return true
  if (typeof value !== 'object' || Array.isArray(value)) return false
  if (isDate(value))
    return /^(timestamp|date$)/.test(typeName) && types.timestamp !== 'local' && types.date !== 'local'
  return bytesOf(value) ? typeName === 'bytea' : typeName === 'json' || typeName === 'jsonb'
}

const withEncoders = new WeakMap<ResolvedTypes, boolean>()

/** Whether a custom codec may want to write an argument. */
export function hasEncoders(types: ResolvedTypes): boolean {
  if (types.codecs.size === 0) return false
  let answer = withEncoders.get(types)
  if (answer === undefined) {
    answer = [...types.codecs.values()].some((codec) => codec !== 'text' && codec.encode !== undefined)
    withEncoders.set(types, answer)
  }
  return answer
}

function writeArgument(
  writer: MessageWriter,
  argument: unknown,
  codec: Codec,
  format: ArgumentFormat,
): number {
  const value = unwrap(argument, codec)
  if (typeof value !== 'string') {
    const start = writer.position
    // Tried even where text is wanted, since this is also where values are checked.
    const hasBinaryForm = writeBinaryField(writer, value, codec)
    if (hasBinaryForm && (format === 'binary' || hasNoText(value, codec, format))) return BINARY
    writer.position = start
    const bytes = hasBinaryForm ? undefined : bytesOf(value)
    // As on node-postgres, bytes are the binary format of whatever the type is.
    if (bytes && !codec.claims?.(value as object)) {
      writer.int32(bytes.length).bytes(bytes)
      return BINARY
    }
  }
  writeText(writer, typeof value === 'string' ? value : codec.format(value))
  return TEXT
}

function writeText(writer: MessageWriter, text: string): void {
  const start = writer.int32(0).position
  writeString(writer, text)
  writer.setInt32(start - 4, writer.position - start)
}

/** NULL has no format, and bytes for a bytea are sent as they are. */
function hasNoText(value: unknown, codec: Codec, format: ArgumentFormat): boolean {
  if (value === null || value === undefined) return true
  if (codec.shape.kind === 'buffer') return bytesOf(value) !== undefined
  return format === 'text without array nulls' && codec.shape.kind === 'array' && hasNull(value)
}

function hasNull(value: unknown): boolean {
  return value === null || value === undefined || (Array.isArray(value) && value.findIndex(hasNull) >= 0)
}
