import type { TypeOptions } from 'pgloom'

/** The types whose arrays Drizzle's columns parse for themselves. */
const textArrays = [
  ...['date', 'timestamp', 'timestamptz', 'interval', 'numeric', 'bit', 'line', 'macaddr8'],
  ...['geometry', 'halfvec', 'sparsevec', 'vector'],
]

/**
 * Decodes as node-postgres does under Drizzle, whatever the pool's `types` are. Those are the values
 * that Drizzle's columns expect, and so do apps' own `customType`s and `mapWith` functions.
 */
export const driverTypes: TypeOptions = {
  inherit: false,
  date: 'string',
  timestamp: 'string',
  timestamptz: 'string',
  interval: 'string',
  codecs: Object.fromEntries(textArrays.map((name) => [`${name}[]`, 'text'])),
}
