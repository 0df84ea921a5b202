import { DatabaseError } from '../errors.js'
import { TypeCatalog } from '../types/type-catalog.js'
import type { TypeContext } from '../types/type-context.js'
import type { HeartbeatTiming } from './heartbeat.js'
import { openWalsender } from './open-walsender.js'
import {
  connectBeside,
  SESSION_SETTINGS,
  type SideConnection,
  type TextQuery,
  textQuery,
} from './side-connection.js'
import type { Plan } from './subscribe-options.js'
import { type StreamSink, type TextResult, toRecords, type Walsender } from './walsender.js'

/** Names a server process for good, where its id alone may be used again. */
export interface Backend {
  pid: number
  startedAt: string
}

const DEFAULT_SILENCE_MS = 60_000
const LONGEST_BEAT_MS = 10_000

/** A subscription's replication connection, and the ordinary connections opened beside it. */
export class ReplicationSession {
  readonly plan: Plan
  readonly walsender: Walsender
  readonly typeContext: TypeContext
  readonly #life = new AbortController()
  readonly #commandTimeoutMs: number
  #senderTimeoutMs = 0

  static async open(plan: Plan, signal: AbortSignal): Promise<ReplicationSession> {
    return new ReplicationSession(plan, await openWalsender(plan.settings, plan.options, signal))
  }

  private constructor(plan: Plan, walsender: Walsender) {
    this.plan = plan
    this.walsender = walsender
    this.typeContext = { catalog: new TypeCatalog(), types: plan.types, settings: walsender.wire.parameters }
    this.#commandTimeoutMs = plan.options.silenceTimeoutMs ?? DEFAULT_SILENCE_MS
  }

  /**
   * A server that is busy decoding changes of other tables answers only each half `wal_sender_timeout`, and
   * never when that is off. Silence for less than that says nothing about the link.
   */
  get timing(): HeartbeatTiming {
    const senderMs = this.#senderTimeoutMs || Number.POSITIVE_INFINITY
    const silenceTimeoutMs = this.plan.options.silenceTimeoutMs ?? Math.max(DEFAULT_SILENCE_MS, senderMs)
    return { silenceTimeoutMs, intervalMs: Math.min(LONGEST_BEAT_MS, senderMs / 4, silenceTimeoutMs / 4) }
  }

  /** Call first. */
  async configure(): Promise<Backend> {
    const [row] = await this.records(`${SESSION_SETTINGS};
      select (select setting from pg_catalog.pg_settings where name = 'wal_sender_timeout') as timeout,
        pid, extract(epoch from backend_start) as started
      from pg_catalog.pg_stat_activity where pid = pg_catalog.pg_backend_pid()`)
    this.#senderTimeoutMs = Number(row?.timeout)
    return { pid: Number(row?.pid), startedAt: row?.started ?? '' }
  }

  /** For a command that the server answers at once. */
  run(sql: string): Promise<TextResult> {
    return this.walsender.run(sql, this.#commandTimeoutMs)
  }

  async records(sql: string): Promise<Record<string, string | null>[]> {
    return toRecords(await this.run(sql))
  }

  startStream(sql: string, sink: StreamSink): Promise<void> {
    return this.walsender.startStream(sql, sink, this.#commandTimeoutMs)
  }

  /** It is hung up by `end`, at the latest. */
  connectBeside(): Promise<SideConnection> {
    return connectBeside(this.plan, this.walsender.wire.server, this.#life.signal)
  }

  /** Runs short statements on a connection of their own, for while this one is streaming. */
  async beside<Result>(work: (query: TextQuery) => Promise<Result>): Promise<Result> {
    const { connection, hangUp } = await this.connectBeside()
    const timer = setTimeout(hangUp, this.#commandTimeoutMs)
    try {
      return await work(textQuery(connection))
    } finally {
      clearTimeout(timer)
      hangUp()
    }
  }

  async loadTypes(oids: number[]): Promise<void> {
    if (oids.length > 0) await this.beside((query) => this.typeContext.catalog.load(oids, query))
  }

  /** Loads the types of all published columns, which saves a connection for each table later. */
  async preloadTypes(oids: number[]): Promise<void> {
    await this.typeContext.catalog.load(oids, async (sql) => (await this.run(sql)).rows)
  }

  serverIsShuttingDown(): Promise<boolean> {
    return this.beside(async () => false).catch(
      (error) => error instanceof DatabaseError && error.code === '57P03',
    )
  }

  end(): Promise<void> {
    this.#life.abort()
    return this.walsender.end()
  }
}
