import { Duplex } from 'node:stream'
import { PgloomError } from '../../errors.js'
import { callback } from '../../option-checks.js'
import { BackendCode, FrontendCode } from '../../protocol/codes.js'
import type { Frontend } from '../../protocol/frontend.js'
import { MessageFramer } from '../../protocol/message-framer.js'
import { LARGEST_MESSAGE_BYTES, MessageWriter } from '../../protocol/message-writer.js'
import type { FrontendOptions } from '../queryable.js'
import type { Exchange, Session } from '../session/session.js'
import { Interruption } from '../transactions/interruption.js'
import { type Dispatcher, Task } from '../transactions/job.js'
import { traced } from './call.js'

export async function lendFrontend(
  dispatcher: Dispatcher,
  fn: (frontend: Frontend) => unknown,
  options: FrontendOptions | undefined,
): Promise<unknown> {
  const { context, traceParent: parent } = dispatcher
  const { tracer, settings } = context
  const statement = traced(undefined, options?.sql)
  const trace = tracer?.queryStart?.({ ...statement, kind: 'query', server: settings.server, parent })
  const task = new Task(trace, async (session) => {
    // Loaded on first use, so that the toolkit adds nothing to the time that `import 'pgloom'` takes.
    const { Frontend } = await import('../../protocol/frontend.js')
    if (session.state === 'closed') throw session.lostError()
    const loan = new Loan(session)
    const limits = { maxMessageBytes: LARGEST_MESSAGE_BYTES, maxPreAuthMessageBytes: LARGEST_MESSAGE_BYTES }
    try {
      const result = fn(new Frontend(loan.stream, limits))
      return await (interruption ? loan.untilLost(result) : result)
    } finally {
      loan.end()
    }
  })
  let interruption: Interruption | undefined
  let error: unknown
  try {
    callback('the callback', fn ?? null)
    interruption = Interruption.of(options)
    return await task.submitTo(dispatcher, interruption)
  } catch (cause) {
    error = cause
    throw cause
  } finally {
    interruption?.dispose()
    tracer?.queryEnd?.(trace, { error, server: task.server, command: undefined, rowCount: undefined })
  }
}

/** A session's messages as a byte stream, and the count of what the borrower has left unanswered. */
class Loan implements Exchange {
  readonly stream: Duplex
  readonly #session: Session
  readonly #handBack: () => void
  readonly #received = new MessageWriter()
  #unanswered = 0
  /** Whether messages of the extended protocol have gone out since the last Sync. */
  #unsynced = false
  #onLost: ((error: Error) => void) | undefined

  constructor(session: Session) {
    this.#session = session
    const framer = new MessageFramer({ message: (code) => this.#sent(code) }, LARGEST_MESSAGE_BYTES)
    this.stream = new Duplex({
      highWaterMark: 64 * 1024,
      read: () => session.wire.resume(),
      write(chunk: Buffer, _encoding, written) {
        framer.push(chunk, chunk.length)
        session.writer.bytes(chunk)
        if (session.flush()) written()
        else void session.wire.drained().then(() => written())
      },
    }).on('error', () => {})
    this.#handBack = session.lendTo(this)
  }

  message(code: number, buffer: Buffer, start: number, end: number): void {
    if (code === BackendCode.ReadyForQuery) this.#unanswered--
    if (code === BackendCode.CommandComplete)
      this.#session.schema.commandCompleted(buffer.toString('latin1', start, end - 1))
    // The messages of one read become one chunk.
    if (this.#received.position === 0) queueMicrotask(() => this.#pass())
    this.#received.begin(code).bytes(buffer.subarray(start, end)).end()
  }

  failed(error: Error): void {
    this.#pass()
    this.stream.push(null)
    this.#onLost?.(error)
  }

  ended(): void {}

  /** An interrupted borrower that never finishes loses the session, and must not keep its caller waiting. */
  untilLost(result: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.#onLost = reject
      Promise.resolve(result).then(resolve, reject)
    })
  }

  end(): void {
    const clean = this.#unanswered === 0 && !this.#unsynced && this.stream.writableLength === 0
    this.#handBack()
    this.stream.destroy()
    this.#session.wire.resume()
    if (clean) return
    const message = 'a Frontend was handed back before its last ReadyForQuery, so its connection was closed'
    this.#session.destroy(new PgloomError('PROTOCOL_VIOLATION', message))
  }

  #pass(): void {
    if (this.#received.position === 0 || this.stream.destroyed) return
    if (!this.stream.push(this.#received.take())) this.#session.wire.pause()
  }

  #sent(code: number): void {
    switch (code) {
      case FrontendCode.Sync:
        this.#unsynced = false
        this.#unanswered++
        break
      case FrontendCode.Query:
      case FrontendCode.FunctionCall:
        this.#unanswered++
        break
      case FrontendCode.CopyData:
      case FrontendCode.CopyDone:
      case FrontendCode.CopyFail:
      case FrontendCode.Flush:
        break
      default:
        this.#unsynced = true
    }
  }
}
