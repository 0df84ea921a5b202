// Clients and pools as interfaces, with no private members, so that @types/pg's and these fit each other.
// biome-ignore-all lint/suspicious/noExplicitAny: code written against @types/pg relies on each `any`
import type { EventEmitter } from 'node:events'
import type { Readable, Writable } from 'node:stream'
import type types from 'pg-types'
import type { NoticeMessage } from '../errors.js'
import type { ClientConfig } from './config.js'
import type { Connection, Queries } from './queries.js'

export interface Notification {
  processId: number
  channel: string
  payload?: string | undefined
}

/** Idle, in a transaction, in a failed one, or not yet connected. */
export type TransactionStatus = 'I' | 'T' | 'E' | null

export interface ClientBase extends EventEmitter, Queries {
  connect(): Promise<ClientBase>
  connect(callback: ((error: Error) => void) | ((error: null, client: ClientBase) => void)): void
  getTransactionStatus(): TransactionStatus
  escapeIdentifier: (name: string) => string
  escapeLiteral: (text: string) => string
  setTypeParser: typeof types.setTypeParser
  getTypeParser: typeof types.getTypeParser

  on(event: 'connect' | 'drain' | 'end', listener: () => void): this
  on(event: 'error', listener: (error: Error) => void): this
  on(event: 'notice', listener: (notice: NoticeMessage) => void): this
  on(event: 'notification', listener: (notification: Notification) => void): this

  /** @deprecated Declared because `@types/pg` does. Neither `pg` nor pgloom has it; use pg-copy-streams. */
  copyFrom(text: string): Writable
  /** @deprecated Declared because `@types/pg` does. Neither `pg` nor pgloom has it; use pg-copy-streams. */
  copyTo(text: string): Readable
  /** @deprecated Declared because `@types/pg` does. Neither `pg` nor pgloom has it. */
  pauseDrain(): void
  /** @deprecated Declared because `@types/pg` does. Neither `pg` nor pgloom has it. */
  resumeDrain(): void
}

export interface Client extends ClientBase {
  host: string
  port: number
  user?: string | undefined
  password?: string | undefined
  database?: string | undefined
  ssl: boolean
  readonly pipeline: boolean
  readonly connection: Connection
  connect(): Promise<Client>
  connect(callback: ((error: Error) => void) | ((error: null, client: Client) => void)): void
  end(): Promise<void>
  end(callback: (error: Error) => void): void
}

export interface PoolClient extends Client {
  /** Gives the client back. With an error or `true`, its connection is closed. */
  release(error?: Error | boolean): void
}

export interface PoolConfig extends ClientConfig {
  max?: number | undefined
  min?: number | undefined
  idleTimeoutMillis?: number | null | undefined
  maxUses?: number | undefined
  maxLifetimeSeconds?: number | undefined
  allowExitOnIdle?: boolean | undefined
  /** Awaited before a new client's first use. */
  onConnect?: ((client: ClientBase) => void) | undefined
  verify?: ((client: PoolClient, done: (error?: Error) => void) => void) | undefined
  /** A subclass of this module's `Client`. */
  Client?: (new () => ClientBase) | undefined
  /** Has no effect. */
  log?: ((...messages: any[]) => void) | undefined
  /** Has no effect. */
  Promise?: PromiseConstructorLike | undefined
}

export interface PoolOptions extends PoolConfig {
  max: number
  maxUses: number
  maxLifetimeSeconds: number
  idleTimeoutMillis: number | null
  allowExitOnIdle: boolean
}

export interface Pool extends EventEmitter, Queries {
  options: PoolOptions
  readonly totalCount: number
  readonly idleCount: number
  readonly waitingCount: number
  readonly expiredCount: number
  readonly ending: boolean
  readonly ended: boolean
  connect(): Promise<PoolClient>
  connect(
    callback: (error: Error | undefined, client: PoolClient | undefined, done: (error?: any) => void) => void,
  ): void
  /** Waits for the clients on loan. A pgloom handle that was given as `pool` stays open. */
  end(): Promise<void>
  end(callback: () => void): void

  on(event: 'connect' | 'acquire' | 'remove', listener: (client: PoolClient) => void): this
  on(event: 'error' | 'release', listener: (error: Error, client: PoolClient) => void): this
}
