import { npmVersion } from 'drizzle-orm/version'
import { PgloomError } from 'pgloom'

/**
 * Each adapter calls this before anything else of it loads. For that to be reached, whatever only one version
 * of Drizzle exports is imported through a namespace: a missing named import fails before any code runs.
 */
export function checkVersion(adapter: 'drizzle' | 'drizzle-v1'): void {
  const fitting = String(npmVersion).startsWith('0.') ? 'drizzle' : 'drizzle-v1'
  if (adapter === fitting) return
  throw new PgloomError(
    'UNSUPPORTED_VERSION',
    `pgloom/${adapter} is not for drizzle-orm ${npmVersion}, which is installed; import from 'pgloom/${fitting}'`,
  )
}
