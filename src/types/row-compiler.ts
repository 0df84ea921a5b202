// Writes a straight-line function for each shape of row. That buys an object literal, which V8 allocates
// whole, and a call site for each column, into which it can inline that column's reader.
import { boolCodec } from './codecs/bool-codec.js'
import type { Reader } from './codecs/codec.js'
import { generateCode } from './codecs/generate-code.js'
import { int4Codec } from './codecs/integer-codecs.js'

export type DecodeRow = (buffer: Buffer, start: number, end?: number) => unknown

export interface RowPlan {
  /** The keys of the row object, or undefined for an array. */
  readonly names: readonly string[] | undefined
  readonly readers: readonly Reader[]
  readonly failed: (column: number, cause: unknown) => Error
  readonly malformed: () => Error
}

type Factory = (plan: RowPlan) => DecodeRow

const INT32 = 'buffer[at] << 24 | buffer[at + 1] << 16 | buffer[at + 2] << 8 | buffer[at + 3]'

/** Readers that are shorter than a call. Any other length goes to the reader itself, which refuses it. */
const inlined = new Map<Reader | undefined, { length: number; value: string }>([
  [int4Codec.read, { length: 4, value: INT32 }],
  [boolCodec.read, { length: 1, value: 'buffer[at] !== 0' }],
])

/** Compiled code serves every connection. The oldest shapes go once this many columns are held. */
const MOST_CACHED_COLUMNS = 8192
const factories = new Map<string, { factory: Factory; weight: number }>()
let cachedColumns = 0

/** Gives undefined where the runtime forbids code generation. */
export function compileRow(plan: RowPlan): DecodeRow | undefined {
  const key = JSON.stringify([plan.names, plan.readers.map(readerKey)])
  let cached = factories.get(key)
  if (!cached) {
    const factory = generateCode<RowPlan, DecodeRow>('plan', rowSource(plan))
    if (!factory) return undefined
    cached = { factory, weight: plan.readers.length + 4 }
    factories.set(key, cached)
    cachedColumns += cached.weight
    for (const [oldest, { weight }] of factories) {
      if (cachedColumns <= MOST_CACHED_COLUMNS) break
      factories.delete(oldest)
      cachedColumns -= weight
    }
  }
  return cached.factory(plan)
}

const sourceKeys = new Map<string, number>()
const readerKeys = new WeakMap<Reader, number>()

/** Readers with the same source share code, so each call site keeps to one target. There are few sources. */
function readerKey(reader: Reader): number {
  if (!readerKeys.has(reader)) {
    const source = `${inlined.get(reader)?.length} ${reader}`
    if (!sourceKeys.has(source)) sourceKeys.set(source, sourceKeys.size)
    readerKeys.set(reader, sourceKeys.get(source)!)
  }
  return readerKeys.get(reader)!
}

function rowSource({ names, readers }: RowPlan): string {
  const values = readers.map((_, index) => `value${index}`)
  const row = names
    ? `{ ${names.map((name, index) => `${keySource(name)}: ${values[index]}`)} }`
    : `[${values}]`
  return `'use strict'
const { failed, malformed, readers: [${readers.map((_, index) => `read${index}`)}] } = plan
return function decodeRow(buffer, start, end = buffer.length) {
  let at = start + 2, length = 0, column = 0
  if ((buffer[start] << 8 | buffer[start + 1]) === ${readers.length}) row: try {
    ${readers.map(columnSource).join('')}
    if (at <= end) return ${row}
  } catch (error) {
    throw failed(column, error)
  }
  throw malformed()
}`
}

function columnSource(reader: Reader, index: number): string {
  const inline = inlined.get(reader)
  return `
    length = ${INT32}
    at += 4
    let value${index} = null
    ${inline ? `if (length === ${inline.length}) { value${index} = ${inline.value}; at += length } else` : ''}
    if (length >= 0) {
      if (length > end - at) break row
      column = ${index}
      value${index} = read${index}(buffer, at, at += length)
    }`
}

/** The only way in which a column's name reaches the source. A plain `"__proto__":` would set the prototype. */
function keySource(name: string): string {
  return name === '__proto__' ? '["__proto__"]' : JSON.stringify(name)
}
