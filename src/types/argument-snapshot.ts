// A call may be written, or written again, long after it was made. It sends the values that it was made with.
import { types } from 'node:util'
import { LARGEST_MESSAGE_BYTES } from '../protocol/message-writer.js'
import { bytesOf, formatUntyped, isDate, unwrap } from './codecs/argument-text.js'

/** Deeper than this is taken for a circular value, which is refused when it is written. */
const DEEPEST = 200
const TOO_DEEP = new RangeError('too deep')
/** They may be getters of a class. */
const FIELDS_THAT_CODECS_READ = ['x', 'y', 'radius']

/** An interval has a `toPostgres`, but its codec reads its fields. */
const beforeTypeIsKnown = { format: formatUntyped, claims: (value: object) => 'toISO' in value }
const { isRawJSON } = JSON as { isRawJSON?: (value: unknown) => boolean }

type Originals = WeakMap<object, object>
const originals: Originals = new WeakMap()

/** A copy of `args` that later changes to them cannot reach. `forEncoders` makes `originalOf` work on its parts. */
export function snapshotArguments(args: readonly unknown[], forEncoders: boolean): unknown[] {
  const copy = args.slice()
  for (let index = 0; index < copy.length; index++) {
    const argument = copy[index]
    if (typeof argument !== 'object' || argument === null) continue
    try {
      copy[index] = snapshot(unwrap(argument, beforeTypeIsKnown), '', forEncoders ? originals : undefined, 0)
    } catch {
      // Writing the argument itself meets the same fault, and names its position and type.
    }
  }
  return copy
}

/** A custom codec may need the very object, for its identity or its private fields. It gets that unless it has changed. */
export function originalOf(copy: unknown): unknown {
  const original = originals.get(copy as object)
  return original !== undefined && isUnchanged(original, copy) ? original : copy
}

function isUnchanged(value: unknown, copy: unknown): boolean {
  if (Object.is(value, copy) || typeof copy === 'function') return true
  if (typeof copy !== 'object' || copy === null || originals.get(copy) !== value) return false
  if (isDate(value)) return Object.is(value.getTime(), (copy as Date).getTime())
  const bytes = bytesOf(value)
  if (bytes) return bytes.equals(bytesOf(copy)!)
  const [fields, copied] = [fieldsOf(value as object), fieldsOf(copy)]
  return fields.length === copied.length && fields.every((field, at) => isUnchanged(field, copied[at]))
}

const fieldsOf = (value: object) => (types.isMap(value) ? [...value] : Object.entries(value)).flat()

/** `key` is what JSON.stringify would pass to its `toJSON`. */
function snapshot(value: unknown, key: string | number, made: Originals | undefined, depth: number): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (depth > DEEPEST) throw TOO_DEEP
  const copy = copyOf(value, key, made, depth + 1)
  if (copy !== value) made?.set(copy, value)
  return copy
}

function copyOf(value: object, key: string | number, made: Originals | undefined, depth: number): object {
  const prototype = Object.getPrototypeOf(value)
  const converts = 'toJSON' in value || 'toPostgres' in value
  if (Array.isArray(value) && !converts) {
    const items = new Array(value.length)
    for (let at = 0; at < items.length; at++) items[at] = snapshot(value[at], at, made, depth)
    return prototype === Array.prototype ? items : Object.setPrototypeOf(items, prototype)
  }
  if (prototype === null && isRawJSON?.(value)) return value
  // Another realm's plain objects have another Object.prototype.
  if (!converts && (prototype === null || Object.getPrototypeOf(prototype) === null)) {
    const fields: Record<string, unknown> = { ...value }
    for (const name of Object.keys(fields)) {
      if (typeof fields[name] === 'object') fields[name] = snapshot(fields[name], name, made, depth)
    }
    return fields
  }
  if (!('toPostgres' in value)) {
    if (prototype === Date.prototype) return new Date((value as Date).getTime())
    if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) return copyOfBytes(value)
  }
  if (types.isMap(value) && !converts) return Object.setPrototypeOf(new Map(value), prototype)
  const isOpaque =
    types.isSet(value) || types.isPromise(value) || types.isBoxedPrimitive(value) || bytesOf(value)
  return isOpaque && !converts ? value : copyOfInstance(value, converts, key, made, depth)
}

function copyOfBytes(value: ArrayBufferView | ArrayBufferLike): object {
  if (value.byteLength > LARGEST_MESSAGE_BYTES) return value
  if (Buffer.isBuffer(value)) return Buffer.from(value)
  if (!types.isDataView(value)) return (value as Uint8Array).slice(0)
  return new DataView(value.buffer.slice(value.byteOffset, value.byteOffset + value.byteLength))
}

/** The copy has no private fields, so whatever the codecs would ask of the instance is asked now. */
function copyOfInstance(
  value: object,
  converts: boolean,
  key: string | number,
  made: Originals | undefined,
  depth: number,
) {
  const isList = Array.isArray(value)
  const copy: object = isDate(value) ? new Date(value.getTime()) : isList ? [] : {}
  Object.setPrototypeOf(copy, Object.getPrototypeOf(value))
  const define = (name: string, field: unknown, enumerable = Object.hasOwn(copy, name)) =>
    Object.defineProperty(copy, name, { value: field, enumerable, configurable: true, writable: true })
  // What a value that converts itself holds may be large or circular, and is not what gets sent.
  for (const [name, field] of Object.entries(value))
    define(name, converts && !isList ? field : snapshot(field, name, made, depth), true)
  for (const name of FIELDS_THAT_CODECS_READ) {
    if (name in value && !Object.hasOwn(copy, name)) define(name, value[name as keyof object])
  }
  const { toJSON, toPostgres } = value as { toJSON?: unknown; toPostgres?: unknown }
  if (isDate(value)) define('getTime', Date.prototype.getTime)
  if (typeof toJSON === 'function')
    define(
      'toJSON',
      outcomeOf(() => toJSON.call(value, `${key}`), depth),
    )
  if (typeof toPostgres === 'function')
    define(
      'toPostgres',
      outcomeOf(() => unwrap(value, { format: formatUntyped }), depth),
    )
  return copy
}

/** Runs `convert` now, and gives a function that returns or throws what it did. */
function outcomeOf(convert: () => unknown, depth: number): () => unknown {
  try {
    const value = snapshot(convert(), '', undefined, depth)
    return () => value
  } catch (error) {
    if (error === TOO_DEEP) throw error
    return () => {
      throw error
    }
  }
}
