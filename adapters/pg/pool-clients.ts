import type { EventEmitter } from 'node:events'
import { PgloomError } from 'pgloom'
import type { PoolClient, PoolOptions } from './api/clients.js'
import type { CustomTypesConfig } from './api/queries.js'
import { emit, nextTurn } from './callbacks.js'
import { Client, type ClientOwner } from './client.js'
import type { Link } from './links/link.js'

/** A pool's clients: one for each session that it has used, for as long as that session lasts. */
export class PoolClients implements ClientOwner {
  /** A client that has been given parsers of its own, if any has. */
  withParsers: CustomTypesConfig | undefined
  readonly #pool: EventEmitter & { options: PoolOptions }
  readonly #onReturn: () => void
  readonly #bySession = new WeakMap<object, Client>()
  readonly #sessions = new WeakMap<Client, object>()
  /**
   * The open clients, if the connections are the pool's own. Another's are watched only during a loan, so that
   * a Pool made for one request leaves nothing behind on them.
   */
  readonly #owned: Set<Client> | undefined
  /** `returning`: released, with calls still to finish. */
  readonly #loans = new Map<Client, 'lent' | 'returning'>()
  /** Counts the losses that a caller has been told of, and which are therefore no idle client's. */
  #lossesReported = 0

  /** `onReturn` is called whenever a loan is over. */
  constructor(pool: EventEmitter & { options: PoolOptions }, ownsConnections: boolean, onReturn: () => void) {
    this.#owned = ownsConnections ? new Set() : undefined
    this.#pool = pool
    this.#onReturn = onReturn
  }

  get count(): number {
    return (this.#owned ?? this.#loans).size
  }

  get onLoan(): number {
    return this.#loans.size
  }

  /** Makes the client of a new session, and runs the app's hooks and `connect` listeners on it. */
  async setUp(link: Link): Promise<Client> {
    const pool = this.#pool
    const { Client: Subclass = Client, onConnect, verify } = pool.options
    const client = new (Subclass as typeof Client)(pool.options)
    const asGiven = client as unknown as PoolClient
    client.attach(link, this)
    await onConnect?.(asGiven)
    this.#bySession.set(link.key, client)
    this.#sessions.set(client, link.key)
    this.#owned?.add(client)
    emit(pool, 'connect', client)
    if (verify)
      await new Promise<void>((done, fail) => verify(asGiven, (error) => (error ? fail(error) : done())))
    // An async listener sends its next statement only after it has had the last one's result.
    while (client.busy) await client.drained().then(nextTurn)
    return client
  }

  /** Gives undefined for a session that cannot be used, which it closes. */
  async lend(link: Link): Promise<Client | undefined> {
    let client = this.#bySession.get(link.key)
    try {
      client ??= await this.setUp(link)
    } catch (error) {
      await link.close()
      throw error
    }
    if (client._ending || !client._queryable) {
      this.#forget(client)
      await link.close()
      return undefined
    }
    const lent = client
    let released = false
    lent.attach(link)
    lent.release = (error) => {
      if (released) {
        const message = 'Release called on client which has already been released to the pool.'
        throw new PgloomError('CONNECTION_RELEASED', message)
      }
      released = true
      this.#release(lent, error)
    }
    this.#loans.set(lent, 'lent')
    emit(this.#pool, 'acquire', lent)
    return lent
  }

  /** Ends the clients that were released with a call that may never finish, such as an open cursor. */
  endReturning(): void {
    for (const [client, loan] of this.#loans) if (loan === 'returning') void client.end()
  }

  lossReported(): void {
    this.#lossesReported++
  }

  parsersChanged(client: Client): void {
    this.withParsers = client
  }

  closed(client: Client, error: Error | undefined): void {
    if (!this.#sessions.has(client)) return
    this.#forget(client)
    this.#sessions.delete(client)
    const reported = this.#lossesReported
    if (error && !this.#loans.has(client)) {
      // If `pool.query` was using the session, its caller is about to get this error.
      void nextTurn().then(() => {
        Object.defineProperty(error, 'client', { value: client, configurable: true, writable: true })
        if (reported === this.#lossesReported) emit(this.#pool, 'error', error, client)
        emit(this.#pool, 'remove', client)
      })
    } else {
      emit(this.#pool, 'remove', client)
    }
  }

  #forget(client: Client): void {
    this.#owned?.delete(client)
    this.#bySession.delete(this.#sessions.get(client)!)
  }

  #release(client: Client, error: unknown): void {
    emit(this.#pool, 'release', error, client)
    const giveBack = () => {
      this.#loans.delete(client)
      if (!this.#owned) client.stopObserving()
      client.detach()
      this.#onReturn()
    }
    this.#loans.set(client, 'returning')
    if (error || client._ending) {
      this.#forget(client)
      void client.end()!.then(giveBack)
    } else if (client.busy) void client.drained().then(giveBack)
    else giveBack()
    this.#onReturn()
  }
}
