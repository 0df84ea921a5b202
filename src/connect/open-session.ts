import type { TLSSocket } from 'node:tls'
import { DatabaseError, PgloomError } from '../errors.js'
import type { ServerInfo } from '../tracing/tracer.js'
import { type Address, Channel } from './channel.js'
import type { Settings } from './settings.js'
import { Startup } from './startup.js'
import { negotiateTls } from './tls-handshake.js'
import { isTlsOptional } from './tls-settings.js'

export interface Attempt {
  settings: Settings
  server: ServerInfo
  address: Address
  startup: Record<string, string> | undefined
  signal: AbortSignal
}

/**
 * Logs in at one address. As in libpq, `prefer` and `allow` try once more with the other kind of
 * transport when the server turns the first down; unlike there, never after a failed verification.
 */
export async function openSession(attempt: Attempt): Promise<Startup> {
  const { settings, server, address, signal } = attempt
  const mode = 'path' in address ? 'disable' : settings.tls.mode
  let password: Promise<string> | undefined
  let refusal: Error | undefined

  for (const wantsTls of mode === 'prefer'
    ? [true, false]
    : mode === 'allow'
      ? [false, true]
      : [mode !== 'disable']) {
    const channel = new Channel(address, settings, signal)
    await channel.connected()
    let tls: TLSSocket | undefined
    let startup: Startup | undefined
    try {
      if (wantsTls) tls = await negotiateTls(channel, settings.tls, server.host)
      if (wantsTls && !tls && (refusal || !isTlsOptional(mode))) throw refusal ?? noTls(mode)
      startup = new Startup(channel, tls, settings)
      await startup.logIn(attempt.startup, () => (password ??= settings.auth.password(server)))
    } catch (thrown) {
      channel.destroy()
      const error = explainTlsAlert(thrown as Error)
      const plainAlready = wantsTls && startup && !tls
      if (refusal) throw isMoreTelling(refusal, error) ? refusal : error
      if ((mode !== 'prefer' && mode !== 'allow') || plainAlready || !isRefusal(error)) throw error
      refusal = error
      continue
    }
    await startup.untilReady()
    return startup
  }
  throw refusal
}

/** Whether the other kind of transport might fare better. */
function isRefusal(error: Error): boolean {
  if (error instanceof DatabaseError) return error.code.startsWith('28') || error.code === '08P01'
  if (!(error instanceof PgloomError)) return false
  return error.code === 'TLS_FAILED' || (error.code === 'CONNECT_FAILED' && error.cause !== undefined)
}

/** "No pg_hba.conf entry" for the second transport says less than whatever stopped the first. */
function isMoreTelling(first: Error, second: Error): boolean {
  return second instanceof DatabaseError && second.code === '28000' && first !== second
}

/** Under TLS 1.3 the server's verdict on our certificate comes after the handshake. */
function explainTlsAlert(error: Error): Error {
  const { code, reason } = error as { code?: unknown; reason?: string }
  if (typeof code !== 'string' || !code.startsWith('ERR_SSL_')) return error
  return new PgloomError('TLS_FAILED', `the server broke off TLS: ${reason ?? code}`, { cause: error })
}

function noTls(mode: string): PgloomError {
  return new PgloomError('TLS_UNAVAILABLE', `the server does not offer TLS, which sslmode=${mode} needs`)
}
