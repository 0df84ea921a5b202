import type { ConnectOptions } from '../connect/connect-options.js'
import { resolveSettings } from '../connect/settings.js'
import { type Notice, PgloomError } from '../errors.js'
import { guardTracer } from '../tracing/guard-tracer.js'
import type { Tracer } from '../tracing/tracer.js'
import { type ResolvedTypes, resolveTypes, type TypeOptions } from '../types/type-options.js'
import { StatementTexts } from './statement-text.js'

export interface ClientOptions extends ConnectOptions {
  tracer?: Tracer | undefined
  types?: TypeOptions | undefined
  /** `'unnamed'` leaves nothing prepared on the server, as a transaction pooler needs. */
  statements?: 'cached' | 'unnamed' | undefined
  /** How many statements each connection keeps prepared. The default is 256. */
  statementCacheSize?: number | undefined
  /** How long the server has to act on a cancel before the connection is destroyed. The default is 3,000. */
  cancelTimeoutMs?: number | undefined
  /** Gets the server's notices and warnings. What it throws is ignored. */
  onNotice?: ((notice: Notice) => unknown) | undefined
}

/** What the connections of one pool, or one lone connection, have in common. */
export class ClientContext {
  readonly settings: ReturnType<typeof resolveSettings>
  readonly tracer: Tracer<unknown> | undefined
  readonly types: ResolvedTypes
  readonly namesStatements: boolean
  readonly statementCacheSize: number
  readonly cancelTimeoutMs: number
  readonly onNotice: ClientOptions['onNotice']
  readonly texts = new StatementTexts()
  /** Goes up when one connection learns that the schema changed, so that all prepare afresh. */
  schemaVersion = 0

  constructor(url: string | undefined, options: ClientOptions) {
    this.settings = resolveSettings(url, options)
    this.tracer = options.tracer && guardTracer(options.tracer)
    this.types = resolveTypes(options.types)
    this.namesStatements = choice('statements', options.statements, ['cached', 'unnamed']) === 'cached'
    this.statementCacheSize = count('statementCacheSize', options.statementCacheSize ?? 256, 1)
    this.cancelTimeoutMs = duration('cancelTimeoutMs', options.cancelTimeoutMs ?? 3000)
    this.onNotice = callback('onNotice', options.onNotice)
  }
}

/** Sorts out `(url, options)` and `(options)`. */
export function urlAndOptions<Options extends ClientOptions>(
  first: string | URL | Options | undefined,
  second: Options | undefined,
): [string | undefined, Options] {
  if (first === undefined || typeof first === 'string' || first instanceof URL) {
    return [first?.toString(), second ?? ({} as Options)]
  }
  if (typeof first !== 'object' || first === null)
    throw invalidOption('url', 'a string or an options object', first)
  return [undefined, { ...first, ...second }]
}

/** Node's timers fire at once beyond this. */
const LONGEST_TIMER_MS = 2 ** 31 - 1

export function duration(name: string, value: number): number {
  if (typeof value === 'number' && value > 0 && value <= LONGEST_TIMER_MS) return value
  throw invalidOption(name, `a number of milliseconds above 0 and up to ${LONGEST_TIMER_MS}`, value)
}

export function count(name: string, value: number, least: number): number {
  if (Number.isSafeInteger(value) && value >= least) return value
  throw invalidOption(name, `a whole number of ${least} or more`, value)
}

/** The first of `allowed` is the default. */
export function choice<const Value extends string>(
  name: string,
  value: Value | undefined,
  allowed: Value[],
): Value {
  if (value === undefined) return allowed[0]!
  if (allowed.includes(value)) return value
  throw invalidOption(name, `one of ${allowed.map((each) => `'${each}'`).join(', ')}`, value)
}

export function callback<Callback>(name: string, value: Callback): Callback {
  if (value === undefined || typeof value === 'function') return value
  throw invalidOption(name, 'a function', value)
}

export function invalidOption(name: string, expected: string, value: unknown): PgloomError {
  const plain = value === null || ['number', 'boolean', 'undefined'].includes(typeof value)
  const given =
    typeof value === 'string' ? JSON.stringify(value) : plain ? value : `a value of type ${typeof value}`
  return new PgloomError('INVALID_OPTION', `${name} must be ${expected}; given: ${given}`)
}
