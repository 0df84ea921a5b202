import type { Duplex } from 'node:stream'
import { AuthenticationCode, BackendCode, NO_CODE } from './codes.js'
import { decodeBackendMessage } from './decode-backend.js'
import { violation } from './field-reader.js'
import { checkMessage } from './message-shapes.js'
import { type Frame, MessageStream, type MessageStreamOptions, required } from './message-stream.js'
import type { AuthType, BackendMessage, FrontendMessage } from './messages.js'
import type { WireTraceOptions } from './wire-trace.js'

/**
 * The client's side of a connection. It sends and receives what it is told to, and leaves the order of
 * messages, and closing the stream, to its caller.
 *
 * @example
 * async function query(frontend: Frontend, sql: string) {
 *   frontend.send({ type: 'Query', sql })
 *   await frontend.flush()
 *   for await (const message of frontend) {
 *     if (message.type === 'DataRow') console.log(message.values.join())
 *     if (message.type === 'ReadyForQuery') break
 *   }
 * }
 */
export class Frontend implements AsyncIterable<BackendMessage> {
  readonly #stream: MessageStream
  /** For each request for encryption that is not yet answered, the byte that would accept it. */
  readonly #acceptances: ('S' | 'G')[] = []

  constructor(stream: Duplex, options: MessageStreamOptions = {}) {
    this.#stream = new MessageStream(stream, options)
  }

  /** The last authentication message received. */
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
    return this.#stream.sendCopyData(data, 'frontendMessage')
  }

  /** Buffers a message until `flush`. If it throws, nothing of the message is buffered. */
  send(message: FrontendMessage): void {
    checkMessage(message, 'client')
    const bytes = this.#stream.send(message)
    if (message.type === 'SSLRequest') this.#acceptances.push('S')
    if (message.type === 'GSSENCRequest') this.#acceptances.push('G')
    if (bytes) this.#stream.trace?.frontendBytes(bytes)
  }

  /** Writes what is buffered in one write, and resolves when the stream will take more. */
  flush(): Promise<void> {
    return this.#stream.flush()
  }

  /** The server's next message. Rejects with CONNECTION_CLOSED when there will be none. */
  async receive(): Promise<BackendMessage> {
    return required(await this.#next())
  }

  /** The server's messages until the stream closes. Leaving the loop early loses none. */
  async *[Symbol.asyncIterator](): AsyncIterator<BackendMessage> {
    for (let message = await this.#next(); message; message = await this.#next()) yield message
  }

  /** Gives the stream back with its unread bytes, to start TLS on it or to pipe it. Flush first. */
  release(): Duplex {
    return this.#stream.transport.release()
  }

  #next(): Promise<BackendMessage | undefined> {
    const stream = this.#stream
    return stream.inTurn(async () => {
      if (!(await stream.transport.readable())) return undefined
      const frame = this.#readEncryptionResponse() ?? (await stream.readFrame(true))
      stream.trace?.backendMessage(...frame)
      const message = decodeBackendMessage(...frame)
      if (message.type in AuthenticationCode) stream.setAuthType(message.type as AuthType)
      return message
    })
  }

  #readEncryptionResponse(): Frame | undefined {
    const acceptance = this.#acceptances.shift()
    if (acceptance === undefined) return undefined
    const bytes = this.#stream.transport.peek()
    // A server that cannot start a backend sends an error in place of the answer.
    if (bytes[0] === BackendCode.ErrorResponse) return undefined
    const answer = String.fromCharCode(bytes[0]!)
    if (answer !== acceptance && answer !== 'N') {
      throw violation(`the server answered a request for encryption with neither ${acceptance} nor N`)
    }
    this.#stream.transport.consume(1)
    return [NO_CODE, bytes, 0, 1]
  }
}
