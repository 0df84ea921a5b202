import type { SecureVersion } from 'node:tls'
import type { ConnectOptions, SslMode, TlsOptions } from './connect-options.js'
import { invalidOption, type Parameters } from './parameters.js'
import { userFile } from './user-files.js'

export interface TlsSettings {
  readonly mode: SslMode
  /** Start with the handshake, without asking first. */
  readonly direct: boolean
  readonly sni: boolean
  readonly certificateMode: 'disable' | 'allow' | 'require'
  /** A path, or `system`. Undefined when the certificate is not to be checked, or the code gives `ca`. */
  readonly rootFile: string | undefined
  /** Whether the user chose `rootFile`. */
  readonly rootFileNamed: boolean
  readonly certificateFile: string | undefined
  readonly keyFile: string | undefined
  readonly revocationFile: string | undefined
  readonly revocationDirectory: string | undefined
  readonly keyLogFile: string | undefined
  /** Node's options, from the code over the string. A function, so that no log shows a key. */
  options(): TlsOptions
}

const MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const
const VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const

export function resolveTls(parameters: Parameters, ssl: ConnectOptions['ssl']): TlsSettings {
  if (ssl !== undefined && !['boolean', 'string', 'object'].includes(typeof ssl)) {
    throw invalidOption('the option ssl must be a boolean, an sslmode or an object of TLS options')
  }
  const given = Object.entries(typeof ssl === 'object' && ssl ? ssl : {})
  const code: TlsOptions = Object.fromEntries(given.filter(([, value]) => (value ?? '') !== ''))
  const mode = resolveMode(parameters, ssl, code)

  const direct = parameters.choice('sslnegotiation', ['postgres', 'direct']) === 'direct'
  if (direct && MODES.indexOf(mode) < MODES.indexOf('require')) {
    throw parameters.invalid('sslnegotiation', 'is direct, which needs sslmode=require or stronger')
  }

  const minVersion = resolveVersion(parameters, 'ssl_min_protocol_version')
  const maxVersion = resolveVersion(parameters, 'ssl_max_protocol_version')
  if (maxVersion && maxVersion < (minVersion ?? 'TLSv1.2')) {
    throw parameters.invalid('ssl_max_protocol_version', 'is below ssl_min_protocol_version')
  }
  const passphrase = parameters.text('sslpassword')
  const options = {
    ...(minVersion && { minVersion }),
    ...(maxVersion && { maxVersion }),
    ...(passphrase && { passphrase }),
    ...code,
  }

  const file = (keyword: 'sslrootcert' | 'sslcert' | 'sslkey' | 'sslcrl', name: string) =>
    parameters.text(keyword) ?? userFile(`.postgresql/${name}`, name)
  const revocationDirectory = parameters.text('sslcrldir')
  return {
    mode,
    direct,
    sni: parameters.text('sslsni')?.startsWith('1') ?? true,
    certificateMode: parameters.choice('sslcertmode', ['disable', 'allow', 'require']) ?? 'allow',
    rootFile: code.ca || code.rejectUnauthorized === false ? undefined : file('sslrootcert', 'root.crt'),
    rootFileNamed: parameters.text('sslrootcert') !== undefined,
    certificateFile: file('sslcert', 'postgresql.crt'),
    keyFile: file('sslkey', 'postgresql.key'),
    revocationFile: revocationDirectory ? parameters.text('sslcrl') : file('sslcrl', 'root.crl'),
    revocationDirectory,
    keyLogFile: parameters.text('sslkeylogfile'),
    options: () => options,
  }
}

function resolveMode(parameters: Parameters, ssl: ConnectOptions['ssl'], code: TlsOptions): SslMode {
  const named = parameters.choice('sslmode', MODES)
  if (ssl === false) return 'disable'
  if (code.rejectUnauthorized === false) return 'require'

  let mode = named
  if (ssl && typeof ssl !== 'string') {
    const asksForChecks = code.rejectUnauthorized || code.checkServerIdentity
    const kept = named === 'verify-ca' || (named === 'require' && !asksForChecks)
    mode = kept && parameters.isFromString('sslmode') ? named : 'verify-full'
  }
  if (parameters.text('sslrootcert') !== 'system') return mode ?? 'prefer'
  // Anyone can get a certificate from a public authority, so only its name proves anything.
  if (mode && mode !== 'verify-full') {
    throw parameters.invalid('sslmode', 'must be verify-full with sslrootcert=system')
  }
  return 'verify-full'
}

function resolveVersion(
  parameters: Parameters,
  keyword: `ssl_${'min' | 'max'}_protocol_version`,
): SecureVersion | undefined {
  const text = parameters.text(keyword)?.toLowerCase()
  return VERSIONS.find((version) => version.toLowerCase() === text) ?? parameters.choice(keyword, VERSIONS)
}
