import { isDeepStrictEqual } from 'node:util'
import { writeBinaryField } from './argument-bytes.js'
import { formatArray, isDimension, MOST_DIMENSIONS, tooDeep } from './argument-text.js'
import { int32At } from './binary-fields.js'
import type { Codec, Reader } from './codec.js'
import { LiteralScanner } from './quoted-text.js'

/** An array of any depth. Lower bounds are dropped: JavaScript's arrays all start at 0. */
export function arrayCodec(element: Codec, elementOid: number, delimiter: string): Codec {
  const { parse, read, write } = element
  return {
    shape: { kind: 'array', element: element.shape },
    parse(text) {
      const afterBounds = text[0] === '[' ? text.indexOf('=') + 1 : 0
      return parseDimension(new LiteralScanner(text, afterBounds), parse, delimiter)
    },
    read: read && ((buffer, start, end) => readArray(buffer, start, end, read)),
    // Asked where this is the base of a domain, and that the element of another array.
    isElement: () => true,
    format(value) {
      if (!Array.isArray(value)) {
        // On node-postgres an empty object is sent as JSON, which reads as the empty array.
        if (isDeepStrictEqual(value, {})) return '{}'
        throw new Error("it must be an array, or a string in PostgreSQL's array syntax")
      }
      return measure(value, element).includes(0) ? '{}' : formatArray(value, element, delimiter)
    },
    write:
      write &&
      ((writer, value) => {
        if (!Array.isArray(value)) return false
        const lengths = measure(value, element)
        // The flag for NULLs can stay 0: the server finds them itself.
        writer.int32(lengths.length).int32(0).int32(elementOid)
        for (const length of lengths) writer.int32(length).int32(1)
        for (const item of lengths.length > 1 ? value.flat(lengths.length - 2) : [value]) {
          for (const leaf of item) if (!writeBinaryField(writer, leaf, element)) return false
        }
        return true
      }),
  }
}

function parseDimension(scanner: LiteralScanner, parse: Codec['parse'], delimiter: string): unknown[] {
  const items: unknown[] = []
  scanner.expect('{')
  if (scanner.skip('}')) return items
  do {
    if (scanner.atQuote) items.push(parse(scanner.quoted()))
    else if (scanner.atBrace) items.push(parseDimension(scanner, parse, delimiter))
    else {
      const text = scanner.bare(delimiter, '}')
      items.push(text === 'NULL' ? null : parse(text))
    }
  } while (scanner.skip(delimiter))
  scanner.expect('}')
  return items
}

function readArray(buffer: Buffer, start: number, end: number, read: Reader): unknown[] {
  const dimensions = int32At(buffer, start)
  if (dimensions === 0) return []
  const malformed = () => new Error("the server's array is malformed")
  if (dimensions < 0 || dimensions > MOST_DIMENSIONS) throw malformed()
  let at = start + 12 + dimensions * 8

  const readDimension = (depth: number): unknown[] => {
    const count = int32At(buffer, start + 12 + depth * 8)
    if (count <= 0) throw malformed()
    const items: unknown[] = []
    while (items.length < count) {
      if (depth + 1 < dimensions) {
        items.push(readDimension(depth + 1))
        continue
      }
      const length = int32At(buffer, at)
      const valueAt = at + 4
      at = valueAt + Math.max(length, 0)
      if (at > end) throw malformed()
      items.push(length < 0 ? null : read(buffer, valueAt, at))
    }
    return items
  }
  return readDimension(0)
}

/** The length of each dimension. Refuses a ragged array. */
function measure(array: readonly unknown[], element: Codec): number[] {
  const lengths = [array.length]
  for (let first = array[0]; isDimension(first, element); first = first[0]) {
    if (lengths.push(first.length) > MOST_DIMENSIONS) throw tooDeep()
  }
  const isRegular = (items: readonly unknown[], depth: number): boolean => {
    const length = lengths[depth + 1]
    for (const item of items) {
      const fits = isDimension(item, element)
        ? item.length === length && isRegular(item, depth + 1)
        : length === undefined
      if (!fits) return false
    }
    return true
  }
  if (isRegular(array, 0)) return lengths
  const hint = element.shape.kind === 'json' ? '; wrap an element that is a JSON array in json()' : ''
  throw new Error(`the array is ragged or circular: nested arrays must all have the same length${hint}`)
}
