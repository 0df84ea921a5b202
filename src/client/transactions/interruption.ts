import { PgloomError } from '../../errors.js'
import { copyOfError } from '../../failures.js'
import { duration, invalidOption } from '../../option-checks.js'
import type { CancelOptions } from '../queryable.js'

/** Whatever may cut one call short: its `signal`, its `timeoutMs`, or the driver itself. */
export class Interruption {
  #reason: { error: unknown } | undefined
  readonly #watchers = new Set<() => void>()
  readonly #signal: AbortSignal | undefined
  readonly #timer: NodeJS.Timeout | undefined

  /** Undefined for the usual call, which nothing can cut short. */
  static of(options: CancelOptions | undefined): Interruption | undefined {
    const wanted = options && (options.signal !== undefined || options.timeoutMs !== undefined)
    return wanted ? new Interruption(options) : undefined
  }

  /** The owner calls `dispose` when the call is over. */
  constructor({ signal, timeoutMs }: CancelOptions = {}) {
    if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
      throw invalidOption('signal', 'an AbortSignal', signal)
    }
    if (timeoutMs !== undefined) {
      const expire = () =>
        this.fire(new PgloomError('QUERY_TIMEOUT', `the call took longer than ${timeoutMs} ms`))
      this.#timer = setTimeout(expire, duration('timeoutMs', timeoutMs))
    }
    this.#signal = signal
    if (signal?.aborted) this.fire(aborted(signal))
    else if (signal) followersOf(signal).add(this)
  }

  get fired(): boolean {
    return this.#reason !== undefined
  }

  error(): unknown {
    return copyOfError(this.#reason?.error)
  }

  fire(error: unknown): void {
    if (this.#reason) return
    this.#reason = { error }
    // Not at once: a hook may abort a signal while the pool is in the middle of placing that very call.
    queueMicrotask(() => {
      for (const watcher of this.#watchers) watcher()
    })
  }

  /** Calls `watcher` when it fires, or now if it has. Returns the way to stop watching. */
  watch(watcher: () => void): () => void {
    if (this.#reason) watcher()
    else this.#watchers.add(watcher)
    return () => this.#watchers.delete(watcher)
  }

  /** For waiting on users' code, which may never finish. */
  race<Value>(pending: PromiseLike<Value>): Promise<Value> {
    return new Promise((resolve, reject) => {
      const stop = this.watch(() => reject(this.error()))
      Promise.resolve(pending).then(resolve, reject).then(stop)
    })
  }

  /** The same, after a statement has run. If it outran its cancel, its result stands. */
  raceFromNow<Value>(pending: PromiseLike<Value>): Promise<Value> {
    return this.fired ? Promise.resolve(pending) : this.race(pending)
  }

  dispose(): void {
    clearTimeout(this.#timer)
    const signal = this.#signal
    const entry = signal && followers.get(signal)
    if (entry?.calls.delete(this) && entry.calls.size === 0) {
      signal!.removeEventListener('abort', entry.listener)
      followers.delete(signal!)
    }
  }
}

// One listener on a signal, however many calls share it: Node warns of a leak past ten.
const followers = new WeakMap<AbortSignal, { calls: Set<Interruption>; listener(): void }>()

function followersOf(signal: AbortSignal): Set<Interruption> {
  let entry = followers.get(signal)
  if (!entry) {
    const calls = new Set<Interruption>()
    const listener = () => {
      for (const call of calls) call.fire(aborted(signal))
    }
    entry = { calls, listener }
    followers.set(signal, entry)
    signal.addEventListener('abort', listener)
  }
  return entry.calls
}

function aborted(signal: AbortSignal): PgloomError {
  const error = new PgloomError('QUERY_ABORTED', 'the call was aborted by its signal', {
    cause: signal.reason,
  })
  return Object.assign(error, { name: 'AbortError' })
}
