import { dirname, relative, resolve, sep } from 'node:path'
import type { FieldShape, ValueShape } from '../../types/codecs/value-shape.js'
import type { Override } from '../inference/overrides.js'
import type { TypedValue } from '../inference/type-query.js'
import { propertyKey, propertyName, stringLiteral } from './code-text.js'

/** Declarations that types and schemas refer to. */
const SHARED = {
  ArrayOf: 'type ArrayOf<Element> = readonly (Element | null | ArrayOf<Element>)[]',
  Json: 'type Json = string | number | boolean | null | Json[] | { [key: string]: Json }',
  $json: `const $json: z.ZodType<Json> = z.lazy(() =>
  z.union([z.string(), $float, z.boolean(), z.null(), z.array($json), z.record(z.string(), $json)]),
)`,
  $float: "const $float = z.custom<number>((value) => typeof value === 'number', 'expected a number')",
  $infinite: `const $infinite = z.custom<number>((value) => value === Infinity || value === -Infinity)`,
  // A name of its own, or declarations would have to name a package that the user may be unable to reach.
  $interval: `interface Interval extends pgloom.Interval {}
const $interval = z.custom<Interval>(
  (value) => typeof value === 'object' && value !== null && 'toISO' in value,
  'expected an interval',
)`,
  $buffer: "const $buffer = z.custom<Buffer>((value) => Buffer.isBuffer(value), 'expected a Buffer')",
}

type Custom = TypedValue['custom']

/** Writes shapes as TypeScript types and zod schemas, for one generated file. */
export class ShapeText {
  readonly #outputPath: string
  readonly #used = new Set<keyof typeof SHARED>()

  constructor(outputPath: string) {
    this.#outputPath = outputPath
  }

  /** The declarations that the texts given so far need. */
  get declarations(): string[] {
    return Object.entries(SHARED).flatMap(([name, code]) =>
      this.#used.has(name as keyof typeof SHARED) ? [code] : [],
    )
  }

  columnType({ shape, custom, nullable }: TypedValue): string {
    return orNull(this.#type(shape, custom, false), nullable)
  }

  argumentType({ shape, custom, nullable }: TypedValue): string {
    return orNull(this.#type(shape, custom, true), nullable)
  }

  columnSchema({ shape, custom, nullable }: TypedValue): string {
    return this.#schema(shape, custom) + (nullable ? '.nullable()' : '')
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
        return isArgument ? 'object | number | boolean' : this.#use('Json')
      case 'enum':
        return shape.labels.map(stringLiteral).join(' | ') || 'never'
      case 'array':
        if (isArgument) return `${this.#use('ArrayOf')}<${inner(shape.element)}>`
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
        return shape.integer ? 'z.number().int()' : this.#use('$float')
      case 'buffer':
        return this.#use('$buffer')
      case 'date':
        return `z.union([z.date(), ${this.#use('$infinite')}])`
      case 'interval':
        return `z.union([${this.#use('$interval')}, ${this.#use('$infinite')}])`
      case 'json':
        return this.#use('$json', '$float', 'Json')
      case 'enum':
        return shape.labels.length > 0
          ? `z.enum([${shape.labels.map(stringLiteral).join(', ')}])`
          : 'z.never()'
      case 'array':
        return `z.array(${inner(shape.element)}.nullable())`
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

  #use(name: keyof typeof SHARED, ...needed: (keyof typeof SHARED)[]): string {
    for (const each of [name, ...needed]) this.#used.add(each)
    return name
  }
}

function orNull(type: string, nullable: boolean): string {
  return nullable ? `${type} | null` : type
}
