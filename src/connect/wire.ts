import type { FrameSink } from '../protocol/message-framer.js'
import type { MessageWriter } from '../protocol/message-writer.js'
import type { ServerInfo } from '../tracing/tracer.js'

export interface WireReceiver extends FrameSink {
  /**
   * Called once, and last, when the socket is gone. `cause` is the socket's error, what `message` or
   * the framer threw, or undefined after a plain close.
   */
  closed(cause: Error | undefined): void
}

/** An authenticated socket that has seen its first ReadyForQuery. It never emits or throws an error. */
export interface Wire {
  /** The host that answered. */
  readonly server: ServerInfo
  readonly processId: number
  /** The ParameterStatus values of the startup. The receiver keeps them up to date. */
  readonly parameters: Map<string, string>
  /** Where outgoing messages collect until `flush`. */
  readonly writer: MessageWriter

  /** Names who gets the messages. Whatever came since the startup, a close too, is delivered then. */
  receive(receiver: WireReceiver): void
  /** Sends what `writer` holds in one write. False asks the caller to await `drained` before more. */
  flush(): boolean
  /** Resolves when the socket takes more bytes, or has closed. */
  drained(): Promise<void>
  /** Stops reading from the socket. Messages of a chunk already read are still delivered. */
  pause(): void
  resume(): void
  /**
   * Sends a CancelRequest on a new socket to the same address, over TLS if this one is. Resolves when
   * the server has closed that socket, which it does after it has signalled the backend.
   */
  cancel(signal: AbortSignal): Promise<void>
  /** Whether the open socket keeps the process from exiting, as it does at first. */
  keepProcessAlive(keep: boolean): void
  /** Sends Terminate and closes. */
  end(): void
  /** Closes at once. */
  destroy(): void
}
