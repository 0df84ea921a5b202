import type { Socket } from 'node:net'
import type { ConnectionOptions, SecureContextOptions } from 'node:tls'
import type { WireTraceOptions } from '../protocol/wire-trace.js'
import type { ServerInfo } from '../tracing/tracer.js'

export type SslMode = 'disable' | 'allow' | 'prefer' | 'require' | 'verify-ca' | 'verify-full'

export type TargetSessionAttrs = 'any' | 'read-write' | 'read-only' | 'primary' | 'standby' | 'prefer-standby'

export type TlsOptions = SecureContextOptions &
  Pick<ConnectionOptions, 'checkServerIdentity' | 'rejectUnauthorized' | 'secureContext' | 'servername'>

export type PasswordFunction = (server: ServerInfo) => string | Promise<string>

/** The client's side of one GSSAPI exchange. The `kerberos` package's client is one. */
export interface GssContext {
  /** Takes the server's token, which is empty at first, and gives the next to send, if any. Both are base64. */
  step(challenge: string): string | null | undefined | Promise<string | null | undefined>
  /** True once the exchange is over, and the server has proved who it is. */
  readonly contextComplete: boolean
}

/** `target` is the server's service name, such as `postgres@db.example.com`. */
export type GssFunction = (target: string, server: ServerInfo) => GssContext | Promise<GssContext>

/**
 * Where and how to connect. An option wins over the connection string, which wins over the service
 * file, which wins over the PG* variables.
 */
export interface ConnectOptions {
  /** A URL or a keyword/value string, when none is given as the first argument. */
  connectionString?: string | undefined
  /** A name, an IP address or a Unix socket's directory. Several are tried in order. */
  host?: string | readonly string[] | undefined
  /** One port for all hosts, or one for each. */
  port?: number | string | readonly number[] | undefined
  user?: string | undefined
  /** A function is called for each new connection whose server asks for a password. */
  password?: string | PasswordFunction | undefined
  /** An OAuth access token. A function is called for each new connection whose server asks for one. */
  oauthToken?: string | PasswordFunction | undefined
  /** Starts a GSSAPI (Kerberos) exchange, for each new connection whose server asks for one. */
  gss?: GssFunction | undefined
  database?: string | undefined
  /**
   * An `sslmode`, or Node's TLS options to merge with those of the connection string. `true` and an
   * object mean `verify-full`, unless the string says `require` or `verify-ca`.
   */
  ssl?: boolean | SslMode | TlsOptions | undefined
  applicationName?: string | undefined
  /** Command-line options for the server, such as `-c search_path=app`. */
  options?: string | undefined
  /** How long one address has for TCP, TLS and authentication together. 10 000 by default; 0 is no limit. */
  connectTimeoutMs?: number | undefined
  /** Which kind of server will do, among several hosts. */
  targetSessionAttrs?: TargetSessionAttrs | undefined
  /** `'random'` tries the hosts in a new order for each connection. */
  loadBalanceHosts?: 'disable' | 'random' | undefined
  channelBinding?: 'disable' | 'prefer' | 'require' | undefined
  /** The authentication methods that the server may ask for, such as `scram-sha-256` or `!password,!md5`. */
  requireAuth?: string | undefined
  /** The most SCRAM iterations that a server may ask for. 10,000,000 by default; 0 is no limit. */
  scramMaxIterations?: number | undefined
  /** TCP keepalive. On by default, after a minute of silence. */
  keepAlive?: boolean | undefined
  /** Makes the socket of each connection and cancel request, as for a tunnel. One that is not yet dialled will be. */
  stream?: (() => Socket) | undefined
  /** The largest message to take from the server. By default 1 GiB, the protocol's own limit. */
  maxMessageBytes?: number | undefined
  /** Reports every message in both directions, in the format of libpq's PQtrace. */
  wireTrace?: WireTraceOptions | undefined

  /** node-postgres's name for `applicationName`. */
  application_name?: string | undefined
  /** node-postgres's name for `connectTimeoutMs`. */
  connectionTimeoutMillis?: number | undefined
  /** The silence before the first keepalive probe, as in node-postgres. */
  keepAliveInitialDelayMillis?: number | undefined
  /** Sets the server's parameter, in milliseconds, as in node-postgres. */
  statement_timeout?: number | false | undefined
  /** Sets the server's parameter, in milliseconds, as in node-postgres. */
  lock_timeout?: number | false | undefined
  /** Sets the server's parameter, in milliseconds, as in node-postgres. */
  idle_in_transaction_session_timeout?: number | false | undefined
}
