import { createPool, PgloomError, type PoolOptions, type Queryable } from 'pgloom'

/** The ways to call `drizzle`, which are those of Drizzle's node-postgres driver. */
export type DrizzleArguments<Client, Config> =
  | []
  | [client: Client | string, config?: Config]
  | [config: Config & ({ client: Client } | { connection: string | PoolOptions })]

/** Finds the client among `drizzle`'s arguments, or makes the pool that they describe. */
export function readArguments<Config extends object>(
  args: DrizzleArguments<Queryable, Config>,
): { client: Queryable; config: Partial<Config> } {
  const [first, second = {}] = args as [unknown?, Partial<Config>?]
  if (args.length === 0) return { client: createPool(), config: {} }
  if (typeof first === 'string') return { client: createPool(first), config: second }
  if (typeof first !== 'object' || first === null || 'query' in first) {
    return { client: checked(first), config: second }
  }
  const { client, connection, ...config } = first as { client?: unknown; connection?: string | PoolOptions }
  if ('client' in first && (client !== undefined || connection === undefined)) {
    return { client: checked(client), config }
  }
  return { client: typeof connection === 'string' ? createPool(connection) : createPool(connection), config }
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
