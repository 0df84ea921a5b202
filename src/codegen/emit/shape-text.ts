import { dirname, relative, resolve, sep } from 'node:path'
import type { FieldShape, ValueShape } from '../../types/codecs/value-shape.js'
import type { Override } from '../inference/overrides.js'
import type { ShapedValue } from '../inference/shape-finder.js'
import type { TypedColumn } from '../inference/typed-query.js'
import { propertyKey, propertyName, stringLiteral } from './code-text.js'
import type { SharedDeclarations } from './shared-declarations.js'

type Custom = ShapedValue['custom']

/** Writes shapes as TypeScript types and zod schemas, for one generated file. */
export class ShapeText {
  readonly #outputPath: string
  readonly #shared: SharedDeclarations

  constructor(outputPath: string, shared: SharedDeclarations) {
    this.#outputPath = outputPath
    this.#shared = shared
  }

  columnType(column: TypedColumn): string {
    const types = shapesOf(column).map((shape) => this.#type(shape, column.custom, false))
    return orNull(types.join(' | '), column.nullable)
  }

  argumentType({ shape, custom }: ShapedValue): string {
    return this.#type(shape, custom, true)
  }

  columnSchema(column: TypedColumn): string {
    const schemas = shapesOf(column).map((shape) => this.#schema(shape, column.custom))
    return (
      (schemas.length > 1 ? `z.union([${schemas.join(', ')}])` : schemas[0]) +
      (column.nullable ? '.nullable()' : '')
    )
  }

  #type(shape: ValueShape, custom: Custom, isArgument: boolean): string {
    const inner = (part: ValueShape) => this.#type(part, custom, isArgument)
    const orText = isArgument ? ' | string' : ''
    const list = (item: string) => `${isArgument ? 'readonly ' : ''}(${item})[]`
    switch (shape.kind) {
      case 'boolean':
      case 'string':
      case 'bigint':
      case 'number':
        return shape.kind
      case 'buffer':
        return isArgument ? 'Uint8Array' : 'Buffer'
      case 'date':
        return `Date | number${orText}`
      case 'interval':
        return `pgloom.Interval | number${orText}`
      case 'json':
        // A string would be taken as JSON text, and null as NULL: both must go through json().
        return isArgument ? 'object | number | boolean' : this.#shared.use('Json')
      case 'enum':
        return shape.labels.map(stringLiteral).join(' | ') || 'never'
      case 'array':
        if (shape.dense) return isArgument ? 'readonly number[] | Float32Array | string' : 'number[]'
        if (isArgument) return `${this.#shared.use('ArrayOf')}<${inner(shape.element)}>`
        return list(orNull(inner(shape.element), true))
      case 'object': {
        const field = ({ name, shape, nullable }: FieldShape) =>
          `${propertyName(name)}: ${orNull(inner(shape), nullable)}`
        return shape.fields.length > 0 ? `{ ${shape.fields.map(field).join('; ')} }` : 'Record<string, never>'
      }
      case 'range':
      case 'multirange': {
        const range = `pgloom.Range<${inner(shape.bound)}>`
        const value = isArgument ? `Partial<${range}>` : range
        return (shape.kind === 'range' ? value : list(value)) + orText
      }
      case 'custom':
        return this.#override(custom.get(shape.typeName)!)
    }
  }

  #schema(shape: ValueShape, custom: Custom): string {
    const inner = (part: ValueShape) => this.#schema(part, custom)
    switch (shape.kind) {
      case 'boolean':
      case 'string':
      case 'bigint':
        return `z.${shape.kind}()`
      case 'number':
        // zod's own number refuses NaN and the infinities.
        return shape.integer ? 'z.number().int()' : this.#shared.use('$float')
      case 'buffer':
        return this.#shared.use('$buffer')
      case 'date':
        return `z.union([z.date(), ${this.#shared.use('$infinite')}])`
      case 'interval':
        return `z.union([${this.#shared.use('$interval')}, ${this.#shared.use('$infinite')}])`
      case 'json':
        return this.#shared.use('$json', '$float', 'Json')
      case 'enum':
        return shape.labels.length > 0
          ? `z.enum([${shape.labels.map(stringLiteral).join(', ')}])`
          : 'z.never()'
      case 'array':
        return `z.array(${inner(shape.element)}${shape.dense ? '' : '.nullable()'})`
      case 'object': {
        const field = ({ name, shape, nullable }: FieldShape) =>
          `${propertyKey(name)}: ${inner(shape)}${nullable ? '.nullable()' : ''}`
        return `z.object({ ${shape.fields.map(field).join(', ')} })`
      }
      case 'range':
      case 'multirange': {
        const bound = `${inner(shape.bound)}.nullable()`
        const flags = 'lowerInclusive: z.boolean(), upperInclusive: z.boolean(), empty: z.boolean()'
        const range = `z.object({ lower: ${bound}, upper: ${bound}, ${flags} })`
        return shape.kind === 'range' ? range : `z.array(${range})`
      }
      case 'custom':
        return `z.custom<${this.#override(custom.get(shape.typeName)!)}>()`
    }
  }

  #override({ type, module }: Override): string {
    if (module === undefined) return type
    if (!module.startsWith('.')) return `import(${stringLiteral(module)}).${type}`
    const path = relative(dirname(this.#outputPath), resolve(module)).replaceAll(sep, '/')
    return `import(${stringLiteral(path.startsWith('../') ? path : `./${path}`)}).${type}`
  }
}

/** A column's shape for each number of dimensions that it can have. */
function shapesOf({ shape, dimensions }: TypedColumn): ValueShape[] {
  if (shape.kind !== 'array' || shape.dense || dimensions.length === 0) return [shape]
  const nested = (count: number): ValueShape =>
    count > 1 ? { kind: 'array', element: nested(count - 1) } : shape
  return dimensions.map(nested)
}

function orNull(type: string, nullable: boolean): string {
  return nullable ? `${type} | null` : type
}
