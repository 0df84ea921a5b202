import type { MessageWriter } from '../protocol/message-writer.js'
import { codecFor } from './codec-for.js'
import { writeBinaryField } from './codecs/argument-bytes.js'
import { toText } from './codecs/argument-text.js'
import { writeString } from './codecs/binary-fields.js'
import type { Column } from './row-decoder.js'
import type { TypeContext } from './type-context.js'
import { columnPlace, invalidArgument } from './value-errors.js'

/** Writes rows for COPY FROM, with no framing. A row that throws leaves the writer as it was. */
export interface CopyEncoder {
  /** Whether every column has a binary encoder. */
  readonly binary: boolean
  /** Returns false, having written nothing, when a value can only travel as text. */
  writeBinaryRow(writer: MessageWriter, values: readonly unknown[]): boolean
  writeTextRow(writer: MessageWriter, values: readonly unknown[]): void
}

const TAB = 0x09
const NEWLINE = 0x0a
const BACKSLASH = 0x5c

/** For each byte that COPY's text format escapes, what follows the backslash. */
const ESCAPES = new Uint8Array(256)
for (const [byte, letter] of ['\tt', '\nn', '\rr', '\\\\'].map((pair) => Buffer.from(pair))) {
  ESCAPES[byte!] = letter!
}

export function createCopyEncoder(columns: readonly Column[], context: TypeContext): CopyEncoder {
  const codecs = columns.map(({ dataTypeID }) => codecFor(dataTypeID, context))
  const refusal = (index: number, cause: unknown) => {
    const { name, dataTypeID } = columns[index]!
    return invalidArgument(columnPlace(name), context.catalog.typeName(dataTypeID), cause)
  }
  return {
    binary: codecs.every((codec) => codec.write !== undefined),

    writeBinaryRow(writer, values) {
      const start = writer.position
      writer.int16(codecs.length)
      let index = 0
      try {
        while (index < codecs.length && writeBinaryField(writer, values[index], codecs[index]!)) index++
      } catch (error) {
        writer.position = start
        throw refusal(index, error)
      }
      if (index < codecs.length) writer.position = start
      return index === codecs.length
    },

    writeTextRow(writer, values) {
      const start = writer.position
      let index = 0
      try {
        for (; index < codecs.length; index++) {
          if (index > 0) writer.byte(TAB)
          const text = toText(values[index], codecs[index]!)
          if (text === null) writer.utf8('\\N')
          else writeEscaped(writer, text)
        }
      } catch (error) {
        writer.position = start
        throw refusal(index, error)
      }
      writer.byte(NEWLINE)
    },
  }
}

/** Writes the text, then spreads it out in place from the back, which is linear whatever it holds. */
function writeEscaped(writer: MessageWriter, text: string): void {
  const start = writer.position
  writeString(writer, text)
  const end = writer.position
  let extra = 0
  for (let at = start, written = writer.buffer; at < end; at++) if (ESCAPES[written[at]!] !== 0) extra++
  writer.reserve(extra)
  writer.position += extra
  const { buffer } = writer
  for (let at = end - 1; extra > 0; at--) {
    const letter = ESCAPES[buffer[at]!]!
    buffer[at + extra] = letter || buffer[at]!
    if (letter !== 0) buffer[at + --extra] = BACKSLASH
  }
}
