import { formatUntyped } from './argument-text.js'
import { expectBytes } from './binary-fields.js'
import type { Codec } from './codec.js'

export const boolCodec: Codec = {
  shape: { kind: 'boolean' },
  parse: (text) => text === 't',
  read(buffer, start, end) {
    expectBytes(end - start, 1)
    return buffer[start] !== 0
  },
  format: formatUntyped,
  write(writer, value) {
    if (value === true || value === 't' || value === 'true' || value === 1) writer.byte(1)
    else if (value === false || value === 'f' || value === 'false' || value === 0) writer.byte(0)
    else return false
    return true
  },
}
