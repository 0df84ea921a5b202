import { urlAndOptions } from '../../client/client-options.js'
import type { AnyRow } from '../../client/queryable.js'
import { PgloomError } from '../../errors.js'
import type { ChangeEvent } from './change-events.js'
import { DONE, Feed } from './feed.js'
import { Follower } from './follower.js'
import { type Plan, resolvePlan, type SubscribeOptions } from './subscribe-options.js'

/**
 * The changes to some publications, at least once and in commit order. Leaving a loop over it frees the
 * slot; another loop goes on after the last commit that was acknowledged.
 */
export interface Subscription<Row = AnyRow> extends AsyncIterable<ChangeEvent<Row>>, AsyncDisposable {
  /**
   * Says that everything up to and including the commit at `lsn` is processed and need never come again.
   * An older `lsn` than the last changes nothing. One that was not yet delivered throws.
   */
  ack(lsn: bigint): void
  /** Ends the loop, sends the last acknowledgement and frees the slot. It never rejects. */
  close(): Promise<void>
}

/**
 * Follows publications through a durable slot. Resolves once the slot exists, so every later commit will be
 * seen. From then on a lost connection is replaced.
 *
 * @example
 * const changes = await subscribe(url, { slot: 'search_index', publications: ['books'] })
 * for await (const event of changes) {
 *   if (event.kind === 'insert') console.log(event.table, event.row)
 *   if (event.kind === 'commit') changes.ack(event.lsn)
 * }
 */
export function subscribe<Row = AnyRow>(
  url: string | URL | undefined,
  options: SubscribeOptions,
): Promise<Subscription<Row>>
export function subscribe<Row = AnyRow>(options: SubscribeOptions): Promise<Subscription<Row>>
export async function subscribe(
  target: string | URL | undefined | SubscribeOptions,
  options?: SubscribeOptions,
): Promise<Subscription> {
  return SlotSubscription.start(resolvePlan(...urlAndOptions(target, options)))
}

type State = { name: 'open' } | { name: 'failed'; error: unknown } | { name: 'closed' }

class SlotSubscription implements Subscription {
  readonly #follower: Follower
  #state: State = { name: 'open' }
  #feed: Feed | undefined
  /** The last feed's stopping. */
  #released: Promise<void> = Promise.resolve()
  /** What was acknowledged when that stopping began. */
  #releasedAt = 0n

  static async start(plan: Plan): Promise<SlotSubscription> {
    const { signal } = plan.options
    if (signal?.aborted) throw aborted(signal)
    const subscription = new SlotSubscription(plan)
    signal?.addEventListener('abort', subscription.#onAbort)
    try {
      await subscription.#currentFeed().open()
      signal?.throwIfAborted()
    } catch (error) {
      await subscription.close()
      throw signal?.aborted ? aborted(signal) : error
    }
    return subscription
  }

  private constructor(plan: Plan) {
    this.#follower = new Follower(plan)
  }

  ack(lsn: bigint): void {
    if (this.#follower.progress.acknowledge(lsn)) this.#feed?.acknowledged()
  }

  close(): Promise<void> {
    if (this.#state.name === 'closed') return this.#sendLateAck()
    return this.#finish({ name: 'closed' })
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<ChangeEvent> {
    let left = false
    const iterator: AsyncIterableIterator<ChangeEvent> = {
      [Symbol.asyncIterator]: () => iterator,
      next: () => {
        const state = this.#state
        if (!left && state.name === 'open') return this.#currentFeed().next()
        return (left ? this.#released : this.#sendLateAck()).then(() =>
          !left && state.name === 'failed' ? Promise.reject(state.error) : DONE,
        )
      },
      return: async () => {
        const wasLeft = left
        left = true
        if (wasLeft) await this.#released
        else await (this.#state.name === 'open' ? this.#release() : this.#sendLateAck())
        return DONE
      },
    }
    return iterator
  }

  readonly #onAbort = (): void => {
    void this.#finish({ name: 'failed', error: aborted(this.#follower.plan.options.signal!) })
  }

  #currentFeed(): Feed {
    this.#feed ??= new Feed(this.#follower, this.#released, (error) =>
      this.#finish({ name: 'failed', error }),
    )
    return this.#feed
  }

  #finish(state: State): Promise<void> {
    this.#state = state
    this.#follower.plan.options.signal?.removeEventListener('abort', this.#onAbort)
    return this.#release(state.name === 'failed' ? state : undefined)
  }

  /** The loop's body may still have been at work on a commit when the subscription was closed. */
  #sendLateAck(): Promise<void> {
    return this.#follower.progress.acknowledged > this.#releasedAt ? this.#release() : this.#released
  }

  /** With no feed there may still be an acknowledgement to send, made after the loop was left. */
  #release(failure?: { error: unknown }): Promise<void> {
    const feed = this.#feed
    this.#feed = undefined
    this.#releasedAt = this.#follower.progress.acknowledged
    this.#released = feed ? feed.stop(failure) : this.#released.then(() => this.#follower.settle())
    return this.#released
  }
}

function aborted(signal: AbortSignal): PgloomError {
  return new PgloomError('ABORTED', 'the subscription was aborted', { cause: signal.reason })
}
