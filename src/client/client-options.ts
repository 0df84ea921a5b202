import type { ConnectOptions } from '../connect/connect-options.js'
import { resolveSettings } from '../connect/settings.js'
import type { Notice } from '../errors.js'
import { callback, choice, count, duration, invalidOption } from '../option-checks.js'
import { guardTracer } from '../tracing/guard-tracer.js'
import type { Tracer } from '../tracing/tracer.js'
import { type ResolvedTypes, resolveTypes, type TypeOptions } from '../types/type-options.js'
import { StatementTexts } from './statements/statement-text.js'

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
