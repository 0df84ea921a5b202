import { PgloomError } from '../../errors.js'
import type { MessageWriter } from '../../protocol/message-writer.js'
import { beginBind, endBind, writeParse } from '../../protocol/query-writers.js'
import type { Field } from '../../protocol/reply-readers.js'
import { createArgumentWriter } from '../../types/argument-writer.js'
import { createRowDecoder } from '../../types/row-decoder.js'
import type { TypeContext } from '../../types/type-context.js'
import type { ResolvedTypes } from '../../types/type-options.js'
import type { Call } from '../calls/call.js'

/** A connection's side of a `TypeContext`; a call brings the options. */
export type SessionTypes = Omit<TypeContext, 'types'>

type RowDecoder = ReturnType<typeof createRowDecoder>

/** Builds one value for each set of type options. The usual case, the same set again, is one comparison. */
class PerTypes<Value extends object> {
  readonly #build: (types: ResolvedTypes) => Value
  #lastTypes: ResolvedTypes | undefined
  #last: Value | undefined
  #earlier: WeakMap<ResolvedTypes, Value> | undefined

  constructor(build: (types: ResolvedTypes) => Value) {
    this.#build = build
  }

  get(types: ResolvedTypes): Value {
    if (types === this.#lastTypes) return this.#last!
    if (this.#lastTypes) {
      this.#earlier ??= new WeakMap()
      this.#earlier.set(this.#lastTypes, this.#last!)
    }
    this.#last = this.#earlier?.get(types) ?? this.#build(types)
    this.#lastTypes = types
    return this.#last
  }
}

/** A result's columns, and the decoders for them. */
export class RowShape {
  /** Frozen, since every result of the statement shares it. */
  readonly fields: readonly Field[]
  readonly #objects: PerTypes<RowDecoder>
  readonly #arrays: PerTypes<RowDecoder>

  constructor(columns: readonly (Field & { format: number })[], session: SessionTypes, binary: boolean) {
    const fields = Object.freeze(columns.map(({ format, ...field }) => Object.freeze(field)))
    const decoders = (rowMode: 'object' | 'array') =>
      new PerTypes((types) => createRowDecoder(fields, { ...session, types }, { rowMode, binary }))
    this.fields = fields
    this.#objects = decoders('object')
    this.#arrays = decoders('array')
  }

  decoder(call: Call): RowDecoder {
    return (call.rowMode === 'array' ? this.#arrays : this.#objects).get(call.types)
  }
}

/**
 * A statement that the server has described. A named one stays prepared there. An unnamed one is parsed
 * afresh for each run, which may meet another server session or another schema. So its arguments and rows
 * travel as text, and the remembered types only say how to write an array, a Date or an object.
 */
export class Statement {
  readonly name: string
  readonly sql: string
  readonly parameterTypes: readonly number[]
  readonly shape: RowShape
  readonly types: SessionTypes
  lastUsed = 0
  readonly #argumentWriters: PerTypes<ReturnType<typeof createArgumentWriter>>

  constructor(name: string, sql: string, parameterTypes: number[], shape: RowShape, session: SessionTypes) {
    this.name = name
    this.sql = sql
    this.parameterTypes = parameterTypes
    this.shape = shape
    this.types = session
    this.#argumentWriters = new PerTypes((types) =>
      createArgumentWriter(parameterTypes, { ...session, types }, name !== ''),
    )
  }

  /** Binds the call's arguments to a portal. The caller rewinds the writer if this throws. */
  writeBind(writer: MessageWriter, portal: string, call: Call): void {
    const expected = this.parameterTypes.length
    if (call.args.length !== expected) {
      const message = `the statement takes ${expected} argument${expected === 1 ? '' : 's'}; given: ${call.args.length}`
      throw new PgloomError('WRONG_ARGUMENT_COUNT', message)
    }
    if (this.name === '') writeParse(writer, '', this.sql, [])
    beginBind(writer, portal, this.name)
    this.#argumentWriters.get(call.types)(writer, call.args)
    endBind(writer, this.name === '' ? [] : this.shape.decoder(call).formats)
  }
}
