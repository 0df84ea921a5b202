import { PgloomError, type Pool, type Queryable } from 'pgloom'
import { ConnectionLink, type Link } from './link.js'
import { SharedSession } from './shared-session.js'

const SHARED_SESSION = Symbol.for('pgloom.pg.sharedSession')

/** A pool or a `withSettings` handle, as against a connection or a transaction. */
export function isPool(handle: Queryable): handle is Queryable & Pick<Pool, 'acquire'> & Partial<Pool> {
  return 'acquire' in handle
}

export async function acquireLink(handle: Queryable, timeoutMs: number | undefined): Promise<Link> {
  if (!isPool(handle)) return sharedSessionOf(handle).acquire()
  try {
    return new ConnectionLink(await handle.acquire(timeoutMs ? { timeoutMs } : undefined))
  } catch (error) {
    if (!(error instanceof PgloomError && error.code === 'QUERY_TIMEOUT')) throw error
    throw new PgloomError('ACQUIRE_TIMEOUT', `no connection came free within ${timeoutMs} ms`)
  }
}

/** Kept on the handle, so that the clients of every Pool on it take turns with each other. */
function sharedSessionOf(handle: Queryable & { [SHARED_SESSION]?: SharedSession }): SharedSession {
  if (!handle[SHARED_SESSION])
    Object.defineProperty(handle, SHARED_SESSION, { value: new SharedSession(handle) })
  return handle[SHARED_SESSION]!
}
