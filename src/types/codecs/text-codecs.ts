import { isUtf8 } from 'node:buffer'
import { bytesOf, formatJson, formatUntyped } from './argument-text.js'
import { readString, writeString } from './binary-fields.js'
import { type Codec, keepText } from './codec.js'

/** Any type at all, by its text form. */
export const opaqueCodec: Codec = { shape: { kind: 'string' }, parse: keepText, format: formatUntyped }

/** Bytes given for text are its UTF-8. */
function textOfBytes(value: unknown): string | undefined {
  const bytes = bytesOf(value)
  if (bytes && !isUtf8(bytes)) throw new Error('the bytes are not UTF-8 text; store them as bytea')
  return bytes?.toString()
}

const formatText = (value: unknown) => textOfBytes(value) ?? formatUntyped(value)
const formatJsonText = (value: unknown) => textOfBytes(value) ?? formatJson(value)

/** A type whose binary format is its text. */
export const textCodec: Codec = {
  shape: { kind: 'string' },
  parse: keepText,
  read: readString,
  textual: true,
  format: formatText,
  write(writer, value) {
    writeString(writer, typeof value === 'string' ? value : formatText(value))
    return true
  },
}

/** Only the text format cuts a long name short, as SQL does. */
export const nameCodec: Codec = { ...textCodec, write: undefined }

const JSONB_VERSION = 1

function jsonTypeCodec(versioned: boolean): Codec {
  return {
    shape: { kind: 'json' },
    parse: JSON.parse,
    format: formatJsonText,
    write(writer, value) {
      if (versioned) writer.byte(JSONB_VERSION)
      writeString(writer, typeof value === 'string' ? value : formatJsonText(value))
      return true
    },
  }
}

export const jsonCodec = jsonTypeCodec(false)
export const jsonbCodec = jsonTypeCodec(true)
