import { createHash } from 'node:crypto'
import type { TLSSocket } from 'node:tls'
import { PgloomError } from '../errors.js'
import type { MessageWriter } from '../protocol/message-writer.js'
import type { BodyReader } from '../protocol/reply-readers.js'
import type { AuthMethod, AuthSettings } from './auth-settings.js'
import { serverEndPoint } from './channel-binding.js'
import { type Binding, Scram, unproven } from './scram.js'

const Request = { Ok: 0, Cleartext: 3, MD5: 5, SASL: 10, SASLContinue: 11, SASLFinal: 12 } as const

const UNSUPPORTED = new Map([
  [2, 'Kerberos V5'],
  [7, 'GSSAPI (GSS)'],
  [9, 'SSPI'],
])

const SCRAM = 'SCRAM-SHA-256'
const SCRAM_PLUS = 'SCRAM-SHA-256-PLUS'

export interface Login {
  readonly settings: AuthSettings
  readonly user: string
  readonly tls: TLSSocket | undefined
  password(): Promise<string>
  /** The next Authentication message. */
  request(): Promise<BodyReader>
  /** Sends one message of type `p`. */
  respond(write: (writer: MessageWriter) => void): void
}

/** Answers the server's requests, up to and including AuthenticationOk. */
export async function authenticate(login: Login): Promise<void> {
  const body = await login.request()
  const request = body.int32()
  switch (request) {
    case Request.Ok:
      return permit(login, 'none', false)
    case Request.Cleartext: {
      permit(login, 'password', false)
      const password = await login.password()
      login.respond((writer) => writer.cstring(password))
      break
    }
    case Request.MD5: {
      permit(login, 'md5', false)
      const stored = md5(Buffer.from((await login.password()) + login.user))
      login.respond((writer) =>
        writer.cstring(`md5${md5(Buffer.concat([Buffer.from(stored), body.bytes(4)]))}`),
      )
      break
    }
    case Request.SASL:
      await exchangeScram(login, body)
      break
    default:
      throw unsupported(UNSUPPORTED.get(request) ?? `method ${request}`)
  }
  await expect(login, Request.Ok)
}

async function exchangeScram(login: Login, offer: BodyReader): Promise<void> {
  const offered: string[] = []
  for (let name = offer.cstring(); name !== ''; name = offer.cstring()) offered.push(name)
  const binding = chooseBinding(login, offered)
  const mechanism = typeof binding === 'string' ? SCRAM : SCRAM_PLUS
  if (!offered.includes(mechanism)) {
    throw unsupported(
      offered.includes('OAUTHBEARER') ? 'OAuth (OAUTHBEARER)' : `SASL (${offered.join(', ')})`,
    )
  }
  permit(login, 'scram-sha-256', mechanism === SCRAM_PLUS)
  const secret = login.settings.scramKeys() ?? (await login.password())

  const scram = new Scram(binding)
  const first = scram.first()
  login.respond((writer) => writer.cstring(mechanism).int32(first.length).utf8(first))
  const final = await scram.final(await expect(login, Request.SASLContinue), secret)
  login.respond((writer) => writer.utf8(final))
  scram.verify(await expect(login, Request.SASLFinal))
}

function chooseBinding({ tls, settings }: Login, offered: string[]): Binding {
  if (!tls && offered.includes(SCRAM_PLUS)) {
    throw unproven('the server offers channel binding without TLS, so something on the way has removed TLS')
  }
  if (!tls || settings.channelBinding === 'disable') return 'none'
  if (!offered.includes(SCRAM_PLUS)) return 'unoffered'
  const certificate = tls.getPeerCertificate()?.raw
  return (certificate && serverEndPoint(certificate)) ?? 'none'
}

/** Runs before any secret is fetched or sent. */
function permit({ settings, tls }: Login, method: AuthMethod, bound: boolean): void {
  const asked = method === 'none' ? 'asks for no authentication' : `asks for ${method} authentication`
  if (!settings.methods.includes(method)) {
    throw new PgloomError('AUTH_METHOD_REFUSED', `the server ${asked}, which require_auth does not allow`)
  }
  if (settings.channelBinding === 'require' && !bound) {
    const reason = tls ? `the server ${asked}, with no binding to its certificate` : 'TLS is not in use'
    throw new PgloomError('AUTH_METHOD_REFUSED', `channel_binding is required, but ${reason}`)
  }
}

async function expect(login: Login, wanted: number): Promise<string> {
  const body = await login.request()
  const request = body.int32()
  if (request === wanted) return body.bytes(body.remaining).toString()
  if (request === Request.Ok) throw unproven('the server let us in without finishing the SCRAM exchange')
  throw new PgloomError('PROTOCOL_VIOLATION', `the server sent authentication request ${request} out of turn`)
}

function unsupported(method: string): PgloomError {
  return new PgloomError(
    'AUTH_UNSUPPORTED',
    `the server asks for ${method} authentication, which pgloom lacks; allow scram-sha-256 or cert in pg_hba.conf`,
  )
}

const md5 = (bytes: Buffer) => createHash('md5').update(bytes).digest('hex')
