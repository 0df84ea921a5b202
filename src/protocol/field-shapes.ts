// The kinds of value that a message's fields have: what fits on the wire, and how each looks in JSON.

import { isUtf8 } from 'node:buffer'
import { isUint8Array } from 'node:util/types'
import { decodeText, encodeText, hasLoneSurrogate } from './lossless-text.js'
import { LONGEST_LIST } from './reply-readers.js'

export type JSONValue = null | number | string | JSONValue[] | { [name: string]: JSONValue }

export interface Shape {
  /** What is wrong, to follow the field's name. It never quotes the value, which may be a password. */
  problem(value: unknown): string | undefined
  /** Takes a value that has no problem. */
  toJSON(value: unknown): JSONValue
  /** Passes on what it does not recognise, for `problem` to name. */
  fromJSON(json: unknown): unknown
}

export function scalar(expected: string, fits: (value: unknown) => boolean): Shape {
  return {
    problem: (value) => (fits(value) ? undefined : ` must be ${expected}`),
    toJSON: (value) => value as JSONValue,
    fromJSON: (json) => json,
  }
}

export function integer(min: number, max: number): Shape {
  return scalar(
    `an integer from ${min} to ${max}`,
    (value) => typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max,
  )
}

export function oneOf(...allowed: string[]): Shape {
  return scalar(`one of ${allowed.join(', ')}`, (value) => allowed.includes(value as string))
}

/** `mayBeEmpty` is false where an empty string would end a list. */
export function text(mayBeEmpty: boolean): Shape {
  return {
    problem(value) {
      if (typeof value !== 'string') return ' must be a string'
      if (value === '' && !mayBeEmpty) return ' cannot be empty'
      if (value.includes('\0')) return ' cannot contain a NUL character'
      return /[\ud800-\udc7f\udd00-\udfff]/u.test(value) ? ' has half of a surrogate pair' : undefined
    },
    toJSON: (value: string) => (hasLoneSurrogate(value) ? { hex: encodeText(value).toString('hex') } : value),
    fromJSON(json) {
      const bytes = fromHex(json)
      return bytes ? decodeText(bytes) : json
    },
  }
}

export function bytes(min = 0, max = Infinity): Shape {
  const size = max === Infinity ? '' : ` of ${min === max ? min : `${min} to ${max}`} bytes`
  return {
    ...scalar(
      `a Buffer${size}`,
      (value) => isUint8Array(value) && value.length >= min && value.length <= max,
    ),
    toJSON(value: Uint8Array) {
      const buffer = Buffer.from(value.buffer, value.byteOffset, value.length)
      const readable = isUtf8(buffer) && !buffer.some((byte) => byte < 0x20 && (byte < 9 || byte > 13))
      return readable ? buffer.toString() : { hex: buffer.toString('hex') }
    },
    fromJSON: (json) =>
      typeof json === 'string' && !hasLoneSurrogate(json) ? Buffer.from(json) : (fromHex(json) ?? json),
  }
}

function fromHex(json: unknown): Buffer | undefined {
  if (!isRecord(json) || typeof json.hex !== 'string') return undefined
  const bytes = Buffer.from(json.hex, 'hex')
  return json.hex.length % 2 === 0 && !/[^0-9a-f]/i.test(json.hex) ? bytes : undefined
}

export function nullable(shape: Shape): Shape {
  return {
    problem: (value) => (value === null ? undefined : shape.problem(value)?.concat(' or null')),
    toJSON: (value) => (value === null ? null : shape.toJSON(value)),
    fromJSON: shape.fromJSON,
  }
}

export function list(item: Shape): Shape {
  return {
    problem(value) {
      if (!Array.isArray(value)) return ' must be an array'
      if (value.length > LONGEST_LIST) return ` has ${value.length} items; the limit is ${LONGEST_LIST}`
      for (let index = 0; index < value.length; index++) {
        const problem = item.problem(value[index])
        if (problem) return `[${index}]${problem}`
      }
      return undefined
    },
    toJSON: (value: unknown[]) => value.map(item.toJSON),
    fromJSON: (json) => (Array.isArray(json) ? json.map(item.fromJSON) : json),
  }
}

export function pair(first: Shape, second: Shape): Shape {
  const isPair = (value: unknown): value is unknown[] => Array.isArray(value) && value.length === 2
  return {
    problem(value) {
      if (!isPair(value)) return ' must be an array of two'
      return first.problem(value[0])?.replace(/^/, '[0]') ?? second.problem(value[1])?.replace(/^/, '[1]')
    },
    toJSON: (value: unknown[]) => [first.toJSON(value[0]), second.toJSON(value[1])],
    fromJSON: (json) => (isPair(json) ? [first.fromJSON(json[0]), second.fromJSON(json[1])] : json),
  }
}

export function record(fields: Record<string, Shape>): Shape {
  const entries = Object.entries(fields)
  return {
    problem(value) {
      if (!isRecord(value)) return ' must be an object'
      for (const [name, shape] of entries) {
        const problem = shape.problem(value[name])
        if (problem) return `.${name}${problem}`
      }
      return undefined
    },
    toJSON: (value: Record<string, unknown>) =>
      Object.fromEntries(entries.map(([name, shape]) => [name, shape.toJSON(value[name])])),
    fromJSON: (json) =>
      isRecord(json)
        ? Object.fromEntries(entries.map(([name, shape]) => [name, shape.fromJSON(json[name])]))
        : json,
  }
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null
}
