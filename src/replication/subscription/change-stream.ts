import { type Notice, PgloomError } from '../../errors.js'
import { quoteIdentifier } from '../../sql/quote.js'
import { startCommand } from '../protocol/commands.js'
import { Inbox } from '../protocol/inbox.js'
import { PgoutputDecoder } from '../protocol/pgoutput-decoder.js'
import type { PgoutputMessage } from '../protocol/pgoutput-messages.js'
import { parseStreamMessage, XLOG_DATA, XLOG_DATA_HEADER_BYTES } from '../protocol/stream-messages.js'
import type { ChangeEvent } from './change-events.js'
import type { EventSource } from './event-source.js'
import { publicationMissingInWal } from './explain-error.js'
import { Heartbeat } from './heartbeat.js'
import type { Progress } from './progress.js'
import { type Change, Relations } from './relations.js'
import type { ReplicationSession } from './replication-session.js'

interface OpenTransaction {
  begin: PgoutputMessage<'Begin'>
  origin: string | undefined
  /** `begin` waits for the first change, since PostgreSQL 14 also sends transactions that have none. */
  announced: boolean
}

/** The changes of one slot over one connection, from where the consumer has got to. */
export class ChangeStream implements EventSource {
  readonly #session: ReplicationSession
  readonly #progress: Progress
  readonly #inbox: Inbox<PgoutputMessage>
  readonly #decoder = new PgoutputDecoder()
  readonly #relations: Relations
  readonly #heartbeat: Heartbeat
  #transaction: OpenTransaction | undefined
  /** Why the stream ended. It is raised after the messages that came before it. */
  #ended: Error | undefined
  /** Why the message at the head of the inbox cannot be delivered. */
  #undeliverable: { error: unknown } | undefined
  #retried: PgoutputMessage | undefined

  /** A temporary slot is never moved, so that it can still be copied as it was made. */
  static async start(
    session: ReplicationSession,
    progress: Progress,
    slot: string,
    kind: 'durable' | 'temporary',
  ) {
    const { publications, messages } = session.plan
    const pluginArguments = {
      proto_version: 1,
      publication_names: publications.map(quoteIdentifier).join(','),
      messages,
    }
    const stream = new ChangeStream(session, progress, kind)
    try {
      await session.startStream(startCommand({ slot, lsn: progress.resumeAt, pluginArguments }), {
        data: (buffer, start, end) => stream.#data(buffer, start, end),
        notice: (notice) => stream.#notice(notice),
        ended: (error) => stream.#end(error),
      })
    } catch (error) {
      stream.#heartbeat.stop()
      throw error
    }
    stream.#heartbeat.reportSoon()
    return stream
  }

  private constructor(session: ReplicationSession, progress: Progress, kind: 'durable' | 'temporary') {
    this.#session = session
    this.#progress = progress
    this.#inbox = new Inbox(session.walsender.wire)
    this.#relations = new Relations(session.typeContext)
    const subject = {
      flushed: (received: bigint) => (kind === 'durable' ? this.#flushed(received) : 0n),
      paused: () => this.#inbox.full,
      serverIsShuttingDown: () => session.serverIsShuttingDown(),
    }
    this.#heartbeat = new Heartbeat(session.walsender, subject, session.timing)
  }

  /** Whether the consumer has had a `begin` and not its `commit`. */
  get midTransaction(): boolean {
    return this.#transaction?.announced === true
  }

  poll(): ChangeEvent | undefined {
    if (this.#undeliverable) return undefined
    try {
      for (let message = this.#inbox.peek(); message; message = this.#inbox.peek()) {
        if (message.type === 'Relation' && this.#relations.unknownTypes(message).length > 0) break
        const event = this.#take(message)
        if (event) return event
      }
    } catch (error) {
      this.#undeliverable = { error }
    }
    return undefined
  }

  async wait(): Promise<undefined> {
    const message = this.#inbox.peek()
    if (this.#undeliverable) {
      // A value of a composite type that was altered fails once, and has the catalog read again.
      if (!this.#relations.stale || this.#retried === message) throw this.#undeliverable.error
      this.#retried = message
      await this.#relations.refresh((oids) => this.#session.loadTypes(oids))
      this.#undeliverable = undefined
    } else if (message?.type === 'Relation') {
      await this.#session.loadTypes(this.#relations.unknownTypes(message))
    } else if (!message) {
      if (this.#ended) throw this.#ended
      await this.#inbox.refilled()
    }
  }

  /** Ends a `wait` early. */
  wake(): void {
    this.#inbox.wake()
  }

  acknowledged(): void {
    this.#heartbeat.reportSoon()
  }

  async close(): Promise<void> {
    this.#heartbeat.report()
    await this.#session.end()
  }

  #flushed(received: bigint): bigint {
    return this.#progress.flush(this.#inbox.empty && !this.#transaction ? received : undefined)
  }

  #data(buffer: Buffer, start: number, end: number): void {
    this.#heartbeat.heard()
    if (buffer[start] === XLOG_DATA) {
      const message = this.#decoder.decode(buffer, start + XLOG_DATA_HEADER_BYTES, end)
      if (message.type === 'Commit') this.#heartbeat.received(message.endLsn)
      this.#inbox.push(message, end - start)
      return
    }
    const keepalive = parseStreamMessage(buffer.subarray(start, end))
    this.#heartbeat.received(keepalive.walEnd)
    this.#heartbeat.reportSoon(keepalive.type === 'PrimaryKeepalive' && keepalive.replyRequested)
  }

  /** PostgreSQL 18 only warns of a missing publication, and skips its changes; earlier versions fail. */
  #notice(notice: Notice): void {
    if (notice.routine === 'LoadPublications') throw publicationMissingInWal(this.#session.plan, notice)
  }

  #end(error: Error | undefined): void {
    this.#ended = error ?? new PgloomError('CONNECTION_LOST', 'the server ended the replication stream')
    this.#heartbeat.stop()
    this.#inbox.wake()
  }

  /** A message leaves the inbox only once its event is made, so that a failure cannot skip it. */
  #take(message: PgoutputMessage): ChangeEvent | undefined {
    const transaction = this.#transaction
    let event: ChangeEvent | undefined
    switch (message.type) {
      case 'Insert':
      case 'Update':
      case 'Delete':
      case 'Truncate':
      case 'Message':
        if (transaction?.announced === false) return this.#announce(transaction)
        event = this.#change(message)
        break
      case 'Begin':
        this.#transaction = { begin: message, origin: undefined, announced: false }
        break
      case 'Commit':
        event = this.#commit(message)
        break
      case 'Origin':
        if (transaction) transaction.origin = message.name
        break
      case 'Relation':
        this.#relations.define(message)
        break
      case 'Type':
        break
      default:
        throw new PgloomError(
          'PROTOCOL_VIOLATION',
          `the server sent ${message.type}, which was not asked for`,
        )
    }
    this.#inbox.drop()
    return event
  }

  #announce(transaction: OpenTransaction): ChangeEvent {
    transaction.announced = true
    const { xid, commitLsn, commitTime } = transaction.begin
    return { kind: 'begin', snapshot: false, xid, commitLsn, commitTime, origin: transaction.origin }
  }

  #change(change: Change): ChangeEvent {
    const event = this.#relations.toEvent(change)
    if (change.type === 'Message' && !this.#transaction) this.#progress.deliver(change.lsn)
    return event
  }

  #commit({ endLsn, commitTime }: PgoutputMessage<'Commit'>): ChangeEvent | undefined {
    const transaction = this.#transaction
    this.#transaction = undefined
    if (!transaction?.announced) {
      this.#heartbeat.reportSoon()
      return undefined
    }
    this.#progress.deliver(endLsn)
    return { kind: 'commit', lsn: endLsn, xid: transaction.begin.xid, commitTime }
  }
}
