import type { ChangeEvent } from './change-events.js'

/** Where a subscription's events come from for the life of one replication connection. */
export interface EventSource {
  /** The next event if it is at hand. It then counts as delivered. Never throws. */
  poll(): ChangeEvent | undefined
  /**
   * Call when `poll` gave nothing. Resolves when it is worth polling again, or with `'over'` when the next
   * events are to come from a new connection. Rejects when the source has failed or is closed.
   */
  wait(): Promise<'over' | undefined>
  /** The consumer has acknowledged more. */
  acknowledged(): void
  /** Passes the last acknowledgement on, if it can, and lets go of the connections. Never rejects. */
  close(): Promise<void>
}
