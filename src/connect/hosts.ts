import { existsSync } from 'node:fs'
import { isIP } from 'node:net'
import { isAbsolute } from 'node:path'
import type { Parameters } from './parameters.js'

export interface Host {
  /** A name, an IP address, or a Unix socket's directory. Certificates are checked against it. */
  readonly host: string
  readonly port: number
  /** The IP address to dial in place of looking `host` up. */
  readonly hostaddr: string | undefined
}

/** libpq has one of these compiled in: the first in Linux distributions, the second elsewhere. */
export const SOCKET_DIRECTORIES = ['/var/run/postgresql', '/tmp']

export function resolveHosts(parameters: Parameters): Host[] {
  const list = (keyword: 'host' | 'hostaddr' | 'port') =>
    parameters
      .text(keyword)
      ?.split(',')
      .map((item) => item.trim()) ?? []
  const [names, addresses, ports] = [list('host'), list('hostaddr'), list('port')]
  const count = addresses.length || names.length || 1
  if (names.length > 0 && names.length !== count) {
    throw parameters.invalid('hostaddr', `lists ${count} addresses for ${names.length} hosts`)
  }
  if (ports.length > 1 && ports.length !== count) {
    throw parameters.invalid('port', `lists ${ports.length} ports for ${count} hosts`)
  }

  return Array.from({ length: count }, (_, index) => {
    const digits = ports[ports.length > 1 ? index : 0] || '5432'
    const port = /^\+?\d+$/.test(digits) ? Number(digits) : 0
    if (port < 1 || port > 65_535) throw parameters.invalid('port', 'must be a number from 1 to 65535')
    const hostaddr = addresses[index] || undefined
    if (hostaddr && !isIP(hostaddr)) throw parameters.invalid('hostaddr', 'must be an IP address')
    const host = names[index]?.replace(/^\[(.+)\]$/, '$1') || hostaddr || defaultHost(port)
    if (!isSocketDirectory(host) && !isIP(host) && /[\s:/@=;?#'"[\]]/.test(host)) {
      throw parameters.invalid('host', "must be a name, an IP address or a directory's absolute path")
    }
    // Older versions pad the name with zeros, and so dial another socket.
    if (host.startsWith('@') && Number.parseInt(process.versions.node, 10) < 22) {
      throw parameters.invalid('host', 'starts with @, for an abstract socket, which needs Node 22 or later')
    }
    return { host, port, hostaddr }
  })
}

function defaultHost(port: number): string {
  if (process.platform === 'win32') return 'localhost'
  return SOCKET_DIRECTORIES.find((directory) => existsSync(`${directory}/.s.PGSQL.${port}`)) ?? 'localhost'
}

/** A leading @ means Linux's abstract namespace. */
const isSocketDirectory = (host: string) => isAbsolute(host) || host.startsWith('@')

/** The path to dial, or undefined for a TCP host. */
export function socketPath({ host, port, hostaddr }: Host): string | undefined {
  if (hostaddr || !isSocketDirectory(host)) return undefined
  return `${host.replace(/^@/, '\0')}/.s.PGSQL.${port}`
}

export function describeHost(host: Host, address?: string): string {
  if (socketPath(host)) return `${host.host}/.s.PGSQL.${host.port}`
  const name = `${isIP(host.host) === 6 ? `[${host.host}]` : host.host}:${host.port}`
  return address && address !== host.host ? `${name} (${address})` : name
}
