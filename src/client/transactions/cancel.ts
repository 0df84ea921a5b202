import { setTimeout as sleep } from 'node:timers/promises'
import { PgloomError } from '../../errors.js'
import type { Session } from '../session/session.js'
import type { Job } from './job.js'

const FIRST_REPEAT_MS = 20

/**
 * Asks the server to cancel what `session` is running. Resolves when the job is over and no request is
 * still on its way, or else after destroying the session. Never rejects.
 */
export async function cancelUntilOver(session: Session, job: Job): Promise<void> {
  const { cancelTimeoutMs } = session.context
  const giveUp = new AbortController()
  const destroy = (reason: string, cause?: unknown) => {
    session.destroy(
      new PgloomError('CANCEL_FAILED', `a statement could not be cancelled: ${reason}`, { cause }),
    )
    giveUp.abort()
  }
  const deadline = setTimeout(destroy, cancelTimeoutMs, `no answer within ${cancelTimeoutMs} ms`)
  const over = new AbortController()
  void job.untilOver().then(() => over.abort())
  try {
    // A request that overtakes its statement is ignored by the server, so it is repeated.
    for (let waitMs = FIRST_REPEAT_MS; job.phase === 'running' && session.state === 'open'; waitMs *= 2) {
      await session.wire.cancel(giveUp.signal)
      await sleep(waitMs, undefined, { signal: over.signal }).catch(() => {})
    }
  } catch (cause) {
    destroy('the cancel request did not get through', cause)
  } finally {
    clearTimeout(deadline)
  }
}
