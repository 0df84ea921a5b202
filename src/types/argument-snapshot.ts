// A call may be written, or written again, long after it was made. It sends the values that it was made with.
import { types } from 'node:util'
import { LARGEST_MESSAGE_BYTES } from '../protocol/message-writer.js'
import { formatUntyped, isDate, unwrap } from './codecs/argument-text.js'

/** Deeper than this is taken for a circular value, which is refused when it is written. */
const DEEPEST = 200

/** An interval has a `toPostgres`, but its codec reads its fields. */
const beforeTypeIsKnown = { format: formatUntyped, claims: (value: object) => 'toISO' in value }

/**
 * A copy of `args` that later changes to them cannot reach. With `keepInstances`, an instance of a class stays
 * as it is, since a custom codec may call methods of it that a copy would break.
 */
export function snapshotArguments(args: readonly unknown[], keepInstances: boolean): unknown[] {
  const copy = args.slice()
  for (let index = 0; index < copy.length; index++) {
    const argument = copy[index]
    if (typeof argument !== 'object' || argument === null) continue
    try {
      copy[index] = snapshot(unwrap(argument, beforeTypeIsKnown), keepInstances, 0)
    } catch {
      // Writing the argument itself meets the same fault, and names its position and type.
    }
  }
  return copy
}

function snapshot(value: unknown, keepInstances: boolean, depth: number): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (depth > DEEPEST) throw new RangeError('too deep')
  const converts = 'toJSON' in value || 'toPostgres' in value
  if (Array.isArray(value) && !converts) {
    const items = new Array(value.length)
    for (let index = 0; index < items.length; index++)
      items[index] = snapshot(value[index], keepInstances, depth + 1)
    return items
  }
  const prototype = Object.getPrototypeOf(value)
  // Another realm's plain objects have another Object.prototype.
  const isPlain = prototype === null || Object.getPrototypeOf(prototype) === null
  if (isPlain && !converts) {
    const fields: Record<string, unknown> = { ...value }
    for (const name of Object.keys(fields)) {
      if (typeof fields[name] === 'object') fields[name] = snapshot(fields[name], keepInstances, depth + 1)
    }
    return fields
  }
  if (!('toPostgres' in value)) {
    if (isDate(value) && prototype.constructor?.name === 'Date') return new Date(value.getTime())
    if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) return copyOfBytes(value)
    if (prototype === Map.prototype) return new Map(value as Map<unknown, unknown>)
  }
  const isBuiltIn =
    isDate(value) || Symbol.iterator in value || 'then' in value || types.isBoxedPrimitive(value)
  return isBuiltIn || keepInstances ? value : copyOfInstance(value, converts, depth)
}

function copyOfBytes(value: ArrayBufferView | ArrayBufferLike): unknown {
  if (value.byteLength > LARGEST_MESSAGE_BYTES) return value
  if (Buffer.isBuffer(value)) return Buffer.from(value)
  if (!types.isDataView(value)) return (value as Uint8Array).slice(0)
  return new DataView(value.buffer.slice(value.byteOffset, value.byteOffset + value.byteLength))
}

/** The copy has no private fields, so whatever the codecs would ask of the instance is asked now. */
function copyOfInstance(value: object, converts: boolean, depth: number): object {
  const copy = Object.create(Object.getPrototypeOf(value))
  const define = (name: string, field: unknown, enumerable: boolean) =>
    Object.defineProperty(copy, name, { value: field, enumerable, configurable: true })
  // What a value that converts itself holds may be large or circular, and is not what gets sent.
  for (const [name, field] of Object.entries(value))
    define(name, converts ? field : snapshot(field, false, depth + 1), true)
  for (const name of FIELDS_THAT_CODECS_READ) {
    if (name in value && !Object.hasOwn(copy, name)) define(name, value[name as keyof object], false)
  }
  const { toJSON, toPostgres } = value as { toJSON?: unknown; toPostgres?: unknown }
  const fix = (name: string, convert: () => unknown) =>
    define(name, outcomeOf(convert, depth), Object.hasOwn(copy, name))
  if (typeof toJSON === 'function') fix('toJSON', () => toJSON.call(value, ''))
  if (typeof toPostgres === 'function') fix('toPostgres', () => unwrap(value, { format: formatUntyped }))
  return copy
}

/** They may be getters of a class. */
const FIELDS_THAT_CODECS_READ = ['x', 'y', 'radius']

/** Runs `convert` now, and gives a function that returns or throws what it did. */
function outcomeOf(convert: () => unknown, depth: number): () => unknown {
  try {
    const value = snapshot(convert(), false, depth + 1)
    return () => value
  } catch (error) {
    if (error instanceof RangeError && error.message === 'too deep') throw error
    return () => {
      throw error
    }
  }
}
