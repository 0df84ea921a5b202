// A plain query on pgloom's own path: values go and come as text, and node-postgres's rules do the rest.
import type { QueryResult as CoreResult, Queryable, QueryOptions, TypeOptions } from 'pgloom'
import type { CustomTypesConfig } from './api/queries.js'
import { type FullQueryConfig, isExtended } from './query-config.js'
import { Result } from './result.js'
import { type Argument, prepareValues } from './values.js'

const AS_TEXT: TypeOptions = { inherit: false, columns: 'text' }
const OBJECT_ROWS: QueryOptions = { types: AS_TEXT }
const ARRAY_ROWS: QueryOptions = { types: AS_TEXT, rowMode: 'array' }
const NO_RESULT = { command: '', rowCount: 0, fields: [] }

/** True of every text with several statements, and of a few with one. */
const MAY_BE_SEVERAL = /;\s*\S/

/** One result, or one for each statement of a text. */
export type Outcome = CoreResult | CoreResult[]

export interface Statement {
  readonly text: string
  readonly args: readonly Argument[] | undefined
  readonly options: QueryOptions
}

/** Whether the config asks for something that only raw messages can do. */
export function needsRawMessages(config: FullQueryConfig, binary: boolean): boolean {
  if (config.rows || Array.isArray(config.types)) return true
  if (!isExtended(config)) return false
  // With no values pgloom would run several statements, where the server must refuse them.
  return (
    binary || Boolean(config.binary) || (!config.values?.length && MAY_BE_SEVERAL.test(config.text ?? ''))
  )
}

export function toStatement(
  config: FullQueryConfig,
  text: string,
  timeoutMs: number | undefined,
  signal?: AbortSignal,
): Statement {
  const args = config.values?.length ? prepareValues(config.values) : undefined
  const rows = config.rowMode === 'array' ? ARRAY_ROWS : OBJECT_ROWS
  return { text, args, options: timeoutMs || signal ? { ...rows, timeoutMs, signal } : rows }
}

export function send(handle: Queryable, { text, args, options }: Statement): Promise<Outcome> {
  if (args === undefined && MAY_BE_SEVERAL.test(text)) return handle.script(text, options)
  return handle.query(text, args, options)
}

/** An array only where there were several statements. */
export function present(
  outcome: Outcome,
  config: FullQueryConfig,
  types: CustomTypesConfig,
): Result | Result[] {
  const parsers = config.types ?? types
  if (!Array.isArray(outcome)) return Result.of(outcome, config.rowMode, parsers)
  if (outcome.length < 2) return present(outcome[0] ?? { ...NO_RESULT, rows: [] }, config, types)
  return outcome.map((each) => Result.of(each, config.rowMode, parsers))
}
