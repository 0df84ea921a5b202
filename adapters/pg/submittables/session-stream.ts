import { Duplex } from 'node:stream'

const NOTHING = Buffer.alloc(0)

/** A session's bytes, there before the session is: what is written early waits, and goes out in one piece. */
export class SessionStream extends Duplex {
  #session: Duplex | undefined

  constructor() {
    super({ highWaterMark: 64 * 1024 })
    this.cork()
  }

  open(session: Duplex): void {
    this.#session = session
    session.on('data', (chunk) => this.push(chunk) || session.pause())
    session.on('end', () => this.push(null)).resume()
    this.uncork()
  }

  /** Calls `then` once the session has taken all that was written. A COPY that failed may have more to send. */
  whenWritten(then: () => void): void {
    this.write(NOTHING, then)
  }

  override _read(): void {
    this.#session?.resume()
  }

  override _writev(chunks: { chunk: Buffer }[], written: (error?: Error | null) => void): void {
    const bytes = chunks.length === 1 ? chunks[0]!.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk))
    this.#session!.write(bytes, written)
  }
}
