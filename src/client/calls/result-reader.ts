import { DatabaseError, PgloomError } from '../../errors.js'
import { BackendCode } from '../../protocol/codes.js'
import type { Field } from '../../protocol/reply-readers.js'
import type { QueryResult } from '../queryable.js'
import { type Exchange, type Session, unexpectedMessage } from '../session/session.js'
import { learnTypes } from '../statements/prepare.js'
import type { RowShape, SessionTypes, Statement } from '../statements/statement.js'
import type { Call } from './call.js'

/** A statement whose replies are awaited. `statement` is missing when it was sent without a description. */
export interface Step {
  readonly call: Call
  readonly statement: Statement | undefined
}

export interface ResultListener {
  replied(reader: ResultReader): void
}

interface Decoder {
  decode(buffer: Buffer, start: number, end: number): unknown
}

interface Undecoded {
  readonly rows: unknown[]
  readonly shape: RowShape
  readonly types: SessionTypes
  readonly call: Call
}

const MOST_LOOKUP_TRIES = 10
const NO_FIELDS: readonly Field[] = Object.freeze([])
const SKIP: Decoder = { decode: () => undefined }

/** Turns one exchange's replies into results, decoding each row straight from the read buffer. */
export class ResultReader implements Exchange {
  readonly results: QueryResult<unknown>[] = []
  error: unknown
  /** How many results were complete when `error` came. */
  errorAt = 0
  /** Whether `error` came before its statement began to run. */
  errorBeforeRun = false
  /** Whether a BEGIN that goes before the first step has yet to succeed. */
  awaitsBegin = false
  /** Whether the portal has more rows. */
  suspended = false
  rowBytes = 0
  readonly #session: Session
  readonly #steps: readonly Step[]
  readonly #listener: ResultListener
  #step: Step
  #bound = false
  #rows: unknown[] = []
  #fields = NO_FIELDS
  /** Missing while rows are kept as bytes, until their types have been looked up. */
  #decoder: Decoder | undefined = SKIP
  #undecoded: Undecoded[] | undefined

  /** The last step also serves all further results, as for a script. */
  constructor(session: Session, steps: readonly Step[], listener: ResultListener) {
    this.#session = session
    this.#steps = steps
    this.#listener = listener
    this.#step = steps[0]!
    this.#expectRows()
  }

  /** Sends what has been written, and resolves when it has been answered, with an error or not. */
  static read(session: Session, steps: readonly Step[], awaitsBegin = false): Promise<ResultReader> {
    return new Promise((replied) => {
      const reader = new ResultReader(session, steps, { replied })
      reader.awaitsBegin = awaitsBegin
      session.send(reader)
    })
  }

  message(code: number, buffer: Buffer, start: number, end: number): void {
    if (code === BackendCode.DataRow) {
      this.rowBytes += end - start
      try {
        const decoder = this.#decoder
        this.#rows.push(
          decoder ? decoder.decode(buffer, start, end) : Buffer.from(buffer.subarray(start, end)),
        )
      } catch (error) {
        this.failed(error)
      }
      return
    }
    switch (code) {
      case BackendCode.BindComplete:
        this.#bound = true
        break
      case BackendCode.CommandComplete:
        this.#commandComplete(buffer, start, end - 1)
        break
      case BackendCode.RowDescription:
        this.#rowDescription(buffer, start, end)
        break
      case BackendCode.PortalSuspended:
        this.suspended = true
        this.#finishResult('', this.#rows.length)
        break
      case BackendCode.EmptyQueryResponse:
        this.#finishResult('', 0)
        break
      case BackendCode.ParseComplete:
      case BackendCode.CloseComplete:
      case BackendCode.NoData:
        break
      case BackendCode.CopyInResponse:
      case BackendCode.CopyOutResponse:
        this.#session.destroy(
          new PgloomError('COPY_NOT_ALLOWED', 'COPY needs copyIn(), copyFrom() or copyOut()'),
        )
        break
      default:
        throw unexpectedMessage(code)
    }
  }

  failed(error: unknown): void {
    this.#decoder = SKIP
    if (this.error !== undefined) return
    this.error = error ?? new Error(`a codec threw ${error}`)
    this.errorAt = this.results.length
    this.errorBeforeRun = !this.#bound && !this.awaitsBegin && this.errorAt < this.#steps.length
  }

  ended(): void {
    if (this.#undecoded && this.error === undefined) void this.#decodeLate(this.#undecoded)
    else this.#listener.replied(this)
  }

  #expectRows(): void {
    const { statement, call } = this.#step
    const shape = statement?.name && this.error === undefined ? statement.shape : undefined
    this.#fields = shape ? shape.fields : NO_FIELDS
    this.#decoder = shape ? shape.decoder(call) : SKIP
  }

  #rowDescription(buffer: Buffer, start: number, end: number): void {
    if (this.error !== undefined) return
    const { schema } = this.#session
    const { call } = this.#step
    this.#bound = true
    try {
      const shape = schema.textShape(buffer, start, end)
      const { types } = schema
      this.#fields = shape.fields
      if (shape.fields.every(({ dataTypeID }) => types.catalog.knows(dataTypeID))) {
        this.#decoder = shape.decoder(call)
      } else {
        this.#decoder = undefined
        this.#undecoded ??= []
        this.#undecoded.push({ rows: this.#rows, shape, types, call })
      }
    } catch (error) {
      this.failed(error)
    }
  }

  #commandComplete(buffer: Buffer, start: number, end: number): void {
    if (this.awaitsBegin) {
      this.awaitsBegin = false
      this.#bound = false
      return
    }
    let command = commonCommand(buffer, start)
    if (command === undefined) {
      const tag = buffer.toString('latin1', start, end)
      this.#session.schema.commandCompleted(tag)
      command = tag.split(' ', 1)[0]!
    }
    this.#finishResult(command, tagCount(buffer, start, end) ?? this.#rows.length)
  }

  #finishResult(command: string, rowCount: number): void {
    const count = this.results.push({ rows: this.#rows, rowCount, command, fields: this.#fields })
    this.#bound = false
    this.#rows = []
    if (count < this.#steps.length) {
      this.#step = this.#steps[count]!
      this.#expectRows()
    } else {
      this.#fields = NO_FIELDS
    }
  }

  async #decodeLate(undecoded: Undecoded[]): Promise<void> {
    try {
      for (const { rows, shape, types, call } of undecoded) {
        const oids = shape.fields.map(({ dataTypeID }) => dataTypeID)
        await this.#learnDespiteCancels(types, oids)
        const decoder = shape.decoder(call)
        for (const [index, bytes] of (rows as Buffer[]).entries()) {
          rows[index] = decoder.decode(bytes, 0, bytes.length)
        }
      }
    } catch (error) {
      this.failed(error)
      this.errorBeforeRun = false
    }
    this.#listener.replied(this)
  }

  /** The statement has been committed. A cancel that came too late for it must not make it look failed. */
  async #learnDespiteCancels(types: SessionTypes, oids: number[]): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        return await learnTypes(this.#session, types, oids)
      } catch (error) {
        const cancelled = error instanceof DatabaseError && error.code === '57014'
        if (!cancelled || this.#session.status !== 'idle' || tries === MOST_LOOKUP_TRIES) throw error
      }
    }
  }
}

/** Knows the four usual tags by their first three letters, which spares making a string. */
function commonCommand(buffer: Buffer, start: number): string | undefined {
  switch ((buffer[start]! << 16) | (buffer[start + 1]! << 8) | buffer[start + 2]!) {
    case 0x53454c:
      return 'SELECT'
    case 0x494e53:
      return 'INSERT'
    case 0x555044:
      return 'UPDATE'
    case 0x44454c:
      return 'DELETE'
    default:
      return undefined
  }
}

/** The number that ends a command tag, if one does. */
export function tagCount(buffer: Buffer, start: number, end: number): number | undefined {
  let count = 0
  let at = end - 1
  for (let scale = 1; at >= start && buffer[at]! >= 0x30 && buffer[at]! <= 0x39; at--, scale *= 10) {
    count += (buffer[at]! - 0x30) * scale
  }
  return at === end - 1 ? undefined : count
}
