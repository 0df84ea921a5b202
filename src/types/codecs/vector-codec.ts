import { types } from 'node:util'
import type { Codec } from './codec.js'

/** Any other typed array holds numbers. A Buffer or a Uint8Array is bytes: the type's binary format. */
const isNumberArray = (value: unknown): value is Iterable<unknown> & { length: number } =>
  types.isTypedArray(value) && !types.isUint8Array(value)

/**
 * pgvector's vector and halfvec, whose text is a JSON array. They travel as text: other extensions have a
 * type of the same name and text, and another binary format.
 */
export const vectorCodec: Codec = {
  shape: { kind: 'array', element: { kind: 'number', integer: false }, dense: true },
  parse: JSON.parse,
  claims: isNumberArray,
  isElement: (value) => typeof value[0] === 'number',
  format(value) {
    if (!Array.isArray(value) && !isNumberArray(value)) {
      throw new Error("a vector must be an array of numbers, a Float32Array, or a string such as '[1,2]'")
    }
    const numbers = Array.isArray(value) ? value : Array.from(value)
    const wrong = numbers.findIndex((item) => !Number.isFinite(item))
    if (wrong >= 0) throw new Error(`element ${wrong} of the vector is not a finite number`)
    return `[${numbers.join()}]`
  },
}
