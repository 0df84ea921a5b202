import type { MessageWriter } from '../../protocol/message-writer.js'
import { unwrap } from './argument-text.js'
import type { Codec } from './codec.js'

/**
 * Writes a length and a value in binary format, as Bind, COPY and arrays all frame it. Returns false, having
 * written nothing, when the value must travel as text.
 */
export function writeBinaryField(writer: MessageWriter, argument: unknown, codec: Codec): boolean {
  const value = typeof argument === 'object' ? unwrap(argument, codec) : argument
  if (value === null || value === undefined) {
    writer.int32(-1)
    return true
  }
  const lengthAt = writer.position
  writer.reserve(4)
  writer.position += 4
  if (codec.write?.(writer, value)) {
    writer.setInt32(lengthAt, writer.position - lengthAt - 4)
    return true
  }
  writer.position = lengthAt
  return false
}
