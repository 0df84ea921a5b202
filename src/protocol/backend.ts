import type { Duplex } from 'node:stream'
import { AuthenticationCode, NO_CODE } from './codes.js'
import { decodeFrontendMessage } from './decode-frontend.js'
import { violation } from './field-reader.js'
import { checkAuthType } from './message-bytes.js'
import { checkMessage } from './message-shapes.js'
import { MessageStream, type MessageStreamOptions, required } from './message-stream.js'
import type { AuthType, BackendMessage, FrontendMessage, StartupPhaseMessage } from './messages.js'
import type { WireTraceOptions } from './wire-trace.js'

const TLS_HANDSHAKE = 0x16

/**
 * The server's side of a connection. It sends and receives what it is told to, and leaves the order of
 * messages, and closing the stream, to its caller.
 *
 * @example
 * async function greet(backend: Backend) {
 *   const startup = await backend.receiveStartupMessage()
 *   if (startup.type !== 'StartupMessage') return
 *   backend.send({ type: 'AuthenticationOk' })
 *   backend.send({ type: 'ReadyForQuery', status: 'I' })
 *   await backend.flush()
 * }
 */
export class Backend implements AsyncIterable<FrontendMessage> {
  readonly #stream: MessageStream

  constructor(stream: Duplex, options: MessageStreamOptions = {}) {
    this.#stream = new MessageStream(stream, options)
  }

  /** The last authentication message sent, or named to `setAuthType`. */
  get authType(): AuthType | undefined {
    return this.#stream.authType
  }

  /** The bytes that have arrived and that no `receive` has taken. A proxy can put off its `flush` until this is 0. */
  get unreadBytes(): number {
    return this.#stream.transport.unreadBytes
  }

  /** The bytes that `send` has buffered since the last `flush`. */
  get unflushedBytes(): number {
    return this.#stream.unflushedBytes
  }

  /** Traces each message from the next one on, in place of any earlier trace. */
  startTrace(options: WireTraceOptions): void {
    this.#stream.startTrace(options)
  }

  stopTrace(): void {
    this.#stream.stopTrace()
  }

  /**
   * Writes what is buffered, and then a CopyData message whose bytes are not copied. Leave `data` unchanged
   * until this resolves.
   */
  sendCopyData(data: Uint8Array): Promise<void> {
    return this.#stream.sendCopyData(data, 'backendMessage')
  }

  /** Buffers a message until `flush`. If it throws, nothing of the message is buffered. */
  send(message: BackendMessage): void {
    checkMessage(message, 'server')
    const bytes = this.#stream.send(message)
    if (message.type in AuthenticationCode) this.setAuthType(message.type as AuthType)
    if (!bytes) return
    if (message.type === 'EncryptionResponse') this.#stream.trace?.backendMessage(NO_CODE, bytes, 0, 1)
    else this.#stream.trace?.backendMessage(bytes[0]!, bytes, 5, bytes.length)
  }

  /** Writes what is buffered in one write, and resolves when the stream will take more. */
  flush(): Promise<void> {
    return this.#stream.flush()
  }

  /**
   * Says which request the client's `p` messages answer from now on. `'AuthenticationOk'` lifts the limit
   * of `maxPreAuthMessageBytes`. `send` calls this for each authentication message.
   */
  setAuthType(type: AuthType): void {
    checkAuthType(type)
    this.#stream.setAuthType(type)
  }

  /** The client's first message, and its next after an `EncryptionResponse`. */
  async receiveStartupMessage(): Promise<StartupPhaseMessage> {
    return required(await this.#next(false)) as StartupPhaseMessage
  }

  /** The client's next message after its StartupMessage. Rejects with CONNECTION_CLOSED when there will be none. */
  async receive(): Promise<FrontendMessage> {
    return required(await this.#next(true))
  }

  /** What `receive` gives, until the stream closes. Leaving the loop early loses no message. */
  async *[Symbol.asyncIterator](): AsyncIterator<FrontendMessage> {
    for (let message = await this.#next(true); message; message = await this.#next(true)) yield message
  }

  /** Gives the stream back with its unread bytes, to start TLS on it or to pipe it. Flush first. */
  release(): Duplex {
    return this.#stream.transport.release()
  }

  #next(hasCode: boolean): Promise<FrontendMessage | undefined> {
    const stream = this.#stream
    return stream.inTurn(async () => {
      if (!(await stream.transport.readable())) return undefined
      const first = stream.transport.peek()[0]
      if (!hasCode && first === TLS_HANDSHAKE) {
        throw violation(
          'the client began with a TLS handshake (sslnegotiation=direct), not a startup message',
        )
      }
      if (hasCode && first === 0) {
        throw violation('the client sent a message with no type byte; receiveStartupMessage reads those')
      }
      const frame = await stream.readFrame(hasCode)
      stream.trace?.frontendMessage(...frame)
      return decodeFrontendMessage(...frame, stream.authType)
    })
  }
}
