import { resolveSettings, type Settings } from '../../connect/settings.js'
import { callback, duration } from '../../option-checks.js'
import { type ResolvedTypes, resolveTypes, type TypeOptions } from '../../types/type-options.js'
import { invalidOption, quoteName } from '../protocol/commands.js'
import type { ReplicationOptions } from '../protocol/open-walsender.js'

export interface SubscribeOptions extends ReplicationOptions {
  /** The durable slot that keeps the position. It is made if it is missing. */
  slot: string
  publications: readonly string[]
  /** When the slot has to be made, first gives the rows that exist. */
  snapshot?: boolean | undefined
  /** False leaves out what `pg_logical_emit_message` sends. */
  messages?: boolean | undefined
  types?: TypeOptions | undefined
  /** Closes the subscription. `subscribe`, or the loop, then rejects with the code ABORTED. */
  signal?: AbortSignal | undefined
  /** Reconnects when the server has sent nothing for this long. A minute, or `wal_sender_timeout` if longer. */
  silenceTimeoutMs?: number | undefined
  /** Called before each attempt to reconnect. What it throws ends the subscription. */
  onRetry?: ((event: { error: Error; attempt: number }) => unknown) | undefined
}

/** A subscription's options, checked. */
export interface Plan {
  readonly url: string | undefined
  readonly settings: Settings
  readonly options: SubscribeOptions
  readonly slot: string
  readonly publications: readonly string[]
  readonly messages: boolean
  readonly types: ResolvedTypes
}

export function resolvePlan(url: string | undefined, options: SubscribeOptions): Plan {
  const { slot, publications, silenceTimeoutMs, signal, onRetry } = options
  if (typeof slot !== 'string' || !/^[a-z0-9_]{1,63}$/.test(slot)) {
    throw invalidOption('slot must be a name of 1 to 63 lower-case letters, digits and underscores')
  }
  if (!Array.isArray(publications) || publications.length === 0) {
    throw invalidOption("publications must be an array of at least one name, such as ['books']")
  }
  for (const name of publications) quoteName('publication', name)
  for (const name of ['snapshot', 'messages'] as const) {
    if (typeof (options[name] ?? true) !== 'boolean') throw invalidOption(`${name} must be true or false`)
  }
  if (silenceTimeoutMs !== undefined) duration('silenceTimeoutMs', silenceTimeoutMs)
  if (signal !== undefined && !(signal instanceof AbortSignal))
    throw invalidOption('signal must be an AbortSignal')
  callback('onRetry', onRetry)
  callback('onNotice', options.onNotice)
  return {
    url,
    settings: resolveSettings(url, options),
    options: { ...options },
    slot,
    publications: [...new Set(publications)],
    messages: options.messages ?? true,
    types: resolveTypes(options.types),
  }
}
