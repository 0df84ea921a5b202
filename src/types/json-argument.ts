import { formatJson } from './codecs/argument-text.js'

/** An argument that `json` has marked. */
export interface JsonArgument<Value = unknown> {
  readonly value: Value
  /** The JSON text. */
  toPostgres(): string
}

class Json<Value> implements JsonArgument<Value> {
  readonly value: Value

  constructor(value: Value) {
    this.value = value
  }

  toPostgres(): string {
    return formatJson(this.value)
  }

  /** Nested in other JSON, it is just its value. */
  toJSON(): unknown {
    return JSON.parse(this.toPostgres())
  }
}

/**
 * Sends a value as JSON, whatever it is and whatever the parameter's type. Without it a string is taken as
 * JSON text, `null` is NULL, and an array is JSON only where the parameter is json or jsonb.
 *
 * @example
 * await pool.query('update setting set value = $1', [json('dark')])
 */
export function json<Value>(value: Value): JsonArgument<Value> {
  return new Json(value)
}
