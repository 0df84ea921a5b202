import type { X509Certificate } from 'node:crypto'
import { appendFile } from 'node:fs'
import { isIP } from 'node:net'
import type { TLSSocket } from 'node:tls'
import { PgloomError } from '../errors.js'
import type { Channel } from './channel.js'
import { loadTlsContext } from './tls-context.js'
import type { TlsSettings } from './tls-settings.js'

const SSL_REQUEST = 80_877_103
const ALPN = 'postgresql'

/**
 * Turns a fresh channel into a verified TLS one. Gives undefined when the server has no TLS, and the
 * channel may go on in plain text.
 */
export async function negotiateTls(
  channel: Channel,
  settings: TlsSettings,
  host: string,
): Promise<TLSSocket | undefined> {
  if (!settings.direct && !(await serverAgrees(channel))) return undefined
  const { connect } = await import('node:tls')
  const { secureContext, verifiesChain } = await loadTlsContext(settings)
  const name = settings.options().servername ?? host

  let socket: TLSSocket
  try {
    socket = await channel.startTls((plain) => {
      const secure = connect({
        socket: plain,
        secureContext,
        ALPNProtocols: [ALPN],
        ...(settings.sni && !isIP(name) && { servername: name }),
        // Checked below, before anything is sent, where no environment variable can turn it off.
        rejectUnauthorized: false,
        checkServerIdentity: () => undefined,
      })
      const { keyLogFile } = settings
      if (keyLogFile) secure.on('keylog', (line) => appendFile(keyLogFile, line, { mode: 0o600 }, () => {}))
      return secure
    })
  } catch (error) {
    throw explainHandshake(error as Error, settings)
  }

  if (verifiesChain && !socket.authorized) {
    throw unverified(
      `${socket.authorizationError}; give its authority's certificate in sslrootcert or ssl.ca`,
    )
  }
  if (settings.mode === 'verify-full') verifyName(socket, name, settings)
  if (settings.direct && socket.alpnProtocol !== ALPN) {
    throw new PgloomError('TLS_FAILED', `the server took direct TLS but did not agree to ALPN "${ALPN}"`)
  }
  return socket
}

async function serverAgrees(channel: Channel): Promise<boolean> {
  channel.writer.begin().int32(SSL_REQUEST).end()
  const answer = String.fromCharCode(await channel.askForTls())
  if (answer === 'S') return true
  // The error's text is not shown, since nothing has proved who wrote it.
  if (answer === 'E')
    throw new PgloomError('CONNECT_FAILED', 'the server answered the TLS request with an error')
  if (answer !== 'N') throw notPostgres()
  channel.stayPlain()
  return false
}

export function notPostgres(): PgloomError {
  return new PgloomError('PROTOCOL_VIOLATION', "the answer is not PostgreSQL's; check the host and the port")
}

function explainHandshake(error: Error, { direct }: TlsSettings): Error {
  const hint = direct ? '; sslnegotiation=direct needs PostgreSQL 17 or later, with TLS on' : ''
  const { code = '', reason = error.message } = error as { code?: string; reason?: string }
  if (error instanceof PgloomError && code !== 'CONNECT_FAILED') return error
  const lost = !/^(ERR_|EPROTO)/.test(code)
  return new PgloomError(
    lost ? 'CONNECT_FAILED' : 'TLS_FAILED',
    `the TLS handshake failed: ${reason}${hint}`,
    {
      cause: error,
    },
  )
}

function verifyName(socket: TLSSocket, name: string, settings: TlsSettings): void {
  const { checkServerIdentity } = settings.options()
  if (checkServerIdentity) {
    let refusal: unknown
    try {
      refusal = checkServerIdentity(name, socket.getPeerCertificate(true))
    } catch (error) {
      refusal = error ?? true
    }
    if (refusal) throw unverified('checkServerIdentity refused it', refusal)
    return
  }
  const certificate = socket.getPeerX509Certificate()
  if (!certificate || !namesHost(certificate, name)) {
    const names = certificate?.subjectAltName ?? certificate?.subject?.replaceAll('\n', ', ')
    throw unverified(`it is for ${names ?? 'no name'}, not for ${name}`)
  }
}

/** libpq's rules, which unlike Node's also find an IP address among the DNS names or in the common name. */
function namesHost(certificate: X509Certificate, host: string): boolean {
  if (!isIP(host)) return certificate.checkHost(host, { partialWildcards: false }) !== undefined
  const address = host.split('%')[0]!
  if (certificate.checkIP(address) !== undefined) return true
  const subject = certificate.subjectAltName?.includes('IP Address:') ? 'never' : 'always'
  return certificate.checkHost(address, { subject, wildcards: false }) !== undefined
}

function unverified(reason: string, cause?: unknown): PgloomError {
  return new PgloomError('TLS_VERIFICATION_FAILED', `the server's certificate is not trusted: ${reason}`, {
    cause,
  })
}
