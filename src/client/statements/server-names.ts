import { randomBytes } from 'node:crypto'
import type { MessageWriter } from '../../protocol/message-writer.js'
import { writeClose } from '../../protocol/query-writers.js'

/** The names that one session gives its statements and portals, from the making of each to its Close. */
export class ServerNames {
  // Random, so that behind a pooler a name can be missing but can never mean another client's statement.
  readonly #prefix = `pgloom_${randomBytes(9).toString('base64url')}_`
  /** The driver's own statements by text. Nothing can change their meaning. */
  readonly #own = new Map<string, string>()
  /** Statements that the server still holds and nobody will use. The next flight closes them. */
  #unclosed: string[] = []
  #count = 0

  next(): string {
    return this.#prefix + (this.#count++).toString(36)
  }

  own(sql: string): string | undefined {
    return this.#own.get(sql)
  }

  /** `name` is what it has been parsed under, or undefined if that may have failed. */
  noteOwn(sql: string, name: string | undefined): void {
    const old = this.#own.get(sql)
    if (old !== undefined) this.retire(old)
    if (name === undefined) this.#own.delete(sql)
    else this.#own.set(sql, name)
  }

  retire(name: string): void {
    this.#unclosed.push(name)
  }

  retireOwn(): void {
    for (const sql of this.#own.keys()) this.noteOwn(sql, undefined)
  }

  /** Writes them at a flight's start, where no error can make the server skip them. Gives how many there were. */
  writeCloses(writer: MessageWriter): number {
    for (const name of this.#unclosed) writeClose(writer, 'statement', name)
    return this.#unclosed.length
  }

  closesSent(count: number): void {
    if (count > 0) this.#unclosed = this.#unclosed.slice(count)
  }
}
