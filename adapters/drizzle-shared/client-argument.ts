import { createPool, PgloomError, type PoolOptions, type Queryable } from 'pgloom'

const configKeys = new Set([
  'schema',
  'casing',
  'cache',
  'logger',
  'relations',
  'jit',
  'paramsInErrors',
  'codecs',
])

/** Finds the client among `drizzle`'s arguments, or makes the pool that they describe. */
export function readArguments<Config extends object>(
  first: unknown,
  second: Partial<Config> = {},
): { client: Queryable; config: Partial<Config> } {
  if (typeof first === 'string' || first instanceof URL) return { client: createPool(first), config: second }
  if (typeof first !== 'object' || first === null || 'query' in first || 'then' in first) {
    return { client: checked(first), config: second }
  }
  const { client, connection, ...config } = first as { client?: unknown; connection?: string | PoolOptions }
  if (client !== undefined || ('client' in first && connection === undefined)) {
    return { client: checked(client), config }
  }
  // Options for a pool, put beside Drizzle's, would be ignored, and the environment would pick the server.
  const stray = 'connection' in first ? undefined : Object.keys(config).find((key) => !configKeys.has(key))
  if (stray !== undefined) {
    throw new PgloomError(
      'INVALID_OPTION',
      `drizzle() has no option ${stray}; a pool's options go in { connection }`,
    )
  }
  return { client: typeof connection === 'object' ? createPool(connection) : createPool(connection), config }
}

function checked(client: unknown): Queryable {
  const handle = client as Partial<Queryable> | null | undefined
  if (typeof handle?.batch === 'function' && typeof handle.script === 'function') return handle as Queryable
  const given =
    client instanceof Promise
      ? 'a promise; await it first'
      : typeof handle?.query === 'function'
        ? "another driver's client; make one with createPool() from 'pgloom'"
        : client === null
          ? 'null'
          : typeof client
  throw new PgloomError(
    'INVALID_OPTION',
    `drizzle() takes a URL, or a pgloom pool, connection or transaction, but got ${given}`,
  )
}

const refuse = () =>
  Promise.reject(
    new PgloomError(
      'NO_CLIENT',
      'drizzle.mock() only builds queries; pass the builder to pool.query(), or use drizzle({ client })',
    ),
  )

/** What a session needs of its client. */
export type SessionClient = Pick<Queryable, 'query' | 'batch' | 'transaction'>

export const mockClient: SessionClient = { query: refuse, batch: refuse, transaction: refuse }
