import { formatUntyped } from './argument-text.js'
import { expectBytes, float64At, int32At, writeFloat32, writeFloat64 } from './binary-fields.js'
import type { Codec } from './codec.js'
import { shortestFloat4 } from './shortest-float4.js'
import type { ValueShape } from './value-shape.js'

const shape: ValueShape = { kind: 'number', integer: false }

/** Too short to overflow or underflow. */
const PLAIN_DECIMAL = /^-?\d{1,30}(?:\.\d{1,30})?$/

const formatFloat = (value: unknown) => (Object.is(value, -0) ? '-0' : formatUntyped(value))

function toNumber(value: unknown): number | undefined {
  if (typeof value === 'number') return value
  return typeof value === 'string' && PLAIN_DECIMAL.test(value) ? Number(value) : undefined
}

function toFloat4(value: number): number {
  const rounded = Math.fround(value)
  if ((Number.isFinite(value) && !Number.isFinite(rounded)) || (value !== 0 && rounded === 0)) {
    throw new Error('the number is out of range for float4')
  }
  return rounded
}

export const float4Codec: Codec = {
  shape,
  parse: Number,
  read(buffer, start, end) {
    expectBytes(end - start, 4)
    return shortestFloat4(int32At(buffer, start))
  },
  format(value) {
    if (typeof value === 'number') toFloat4(value)
    return formatFloat(value)
  },
  write(writer, value) {
    const number = toNumber(value)
    if (number === undefined) return false
    const rounded = toFloat4(number)
    // Halfway between two float4s, only the decimal digits can say which one is meant.
    const opposite = 2 * number - rounded
    if (rounded !== number && Math.fround(opposite) === opposite) return false
    writeFloat32(writer, rounded)
    return true
  },
}

export const float8Codec: Codec = {
  shape,
  parse: Number,
  read(buffer, start, end) {
    expectBytes(end - start, 8)
    return float64At(buffer, start)
  },
  format: formatFloat,
  write(writer, value) {
    const number = toNumber(value)
    if (number !== undefined) writeFloat64(writer, number)
    return number !== undefined
  },
}

/** A type that is a few named float8s. `literal` writes them in its text form. */
function geometryCodec(names: readonly string[], literal: (parts: string[]) => string): Codec {
  const build = (part: (index: number) => number) =>
    Object.fromEntries(names.map((name, index) => [name, part(index)]))
  const partsOf = (value: unknown) => {
    const parts = names.map((name) => (value as Record<string, unknown>)[name])
    return parts.every((part) => typeof part === 'number') ? parts : undefined
  }
  return {
    shape: { kind: 'object', fields: names.map((name) => ({ name, shape, nullable: false })) },
    parse(text) {
      const parts = text.replace(/[<()>]/g, '').split(',')
      return build((index) => Number(parts[index]))
    },
    read(buffer, start, end) {
      expectBytes(end - start, names.length * 8)
      return build((index) => float64At(buffer, start + index * 8))
    },
    format(value) {
      const parts = partsOf(value)
      if (!parts) throw new Error(`it must be a string, or an object with the numbers ${names.join(', ')}`)
      return literal(parts.map(formatFloat))
    },
    write(writer, value) {
      const parts = partsOf(value)
      for (const part of parts ?? []) writeFloat64(writer, part)
      return parts !== undefined
    },
  }
}

export const pointCodec = geometryCodec(['x', 'y'], ([x, y]) => `(${x},${y})`)
export const circleCodec = geometryCodec(['x', 'y', 'radius'], ([x, y, radius]) => `<(${x},${y}),${radius}>`)
