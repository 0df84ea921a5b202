/**
 * What a change of a setting does to parsed statements.
 * - `none`: nothing. Names with a dot are an application's or an extension's, and are read as a statement runs.
 * - `known`: it changes what texts mean, and its value is reported by the server or can be asked for.
 * - `unknown`: it may change what texts mean or how they are planned.
 */
export type SettingBearing = 'none' | 'known' | 'unknown'

/** The server reports a change of these by itself; `search_path` from PostgreSQL 18 on. */
export const REPORTED_SETTINGS = [
  'search_path',
  'session_authorization',
  'is_superuser',
  'TimeZone',
  'DateStyle',
  'IntervalStyle',
  'standard_conforming_strings',
]

/** Any role may SHOW these, on every version. */
export const ASKED_SETTINGS = ['role', 'search_path']

const KNOWN = new Set([...REPORTED_SETTINGS, ...ASKED_SETTINGS].map((name) => name.toLowerCase()))
const NO_BEARING =
  /\.|_timeout$|^(log_|tcp_|(default_)?transaction|application_name$|client_min_messages$|synchronous_commit$|constraints$)/

/** `name` is in lower case, or undefined when it cannot be told. */
export function bearingOf(name: string | undefined): SettingBearing {
  if (name === undefined) return 'unknown'
  return KNOWN.has(name) ? 'known' : NO_BEARING.test(name) ? 'none' : 'unknown'
}
