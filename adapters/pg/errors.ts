import { type Notice, PgloomError, DatabaseError as ServerError } from 'pgloom'

const FIELDS = [
  'severity',
  'code',
  'detail',
  'hint',
  'position',
  'internalPosition',
  'internalQuery',
  'where',
  'schema',
  'table',
  'column',
  'dataType',
  'constraint',
  'file',
  'line',
  'routine',
] as const

type Fields = { [Name in (typeof FIELDS)[number] | 'message']: string | undefined }

export interface NoticeMessage extends Fields {
  // biome-ignore lint/suspicious/noExplicitAny: 'notice', which @types/pg widens to every message's name
  readonly name: any
  readonly length: number
}

const MARK = Symbol.for('pgloom.pg.DatabaseError')

/** An error that the server reported. It is one of pgloom's too, so `transaction` can retry on it. */
export class DatabaseError extends (ServerError as unknown as new (notice: Notice) => Error & Fields) {
  declare readonly name: 'error'
  declare readonly length: number

  constructor(message: string, length = 0, name = 'error') {
    super({ message } as Notice)
    Object.assign(this, { length, name })
  }

  /** Holds for the errors of a second copy of pgloom too, as an app has that loads it in both its forms. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: a subclass must not claim its parent's instances
    if (this !== DatabaseError) return Function.prototype[Symbol.hasInstance].call(this, value)
    return typeof value === 'object' && value !== null && MARK in value
  }
}
Object.defineProperty(DatabaseError.prototype, MARK, { value: true })

export function toNoticeMessage(notice: Notice): NoticeMessage {
  return { length: lengthOf(notice), message: notice.message, name: 'notice', ...fieldsOf(notice) }
}

export function toDatabaseError(notice: Notice): DatabaseError {
  return Object.assign(new DatabaseError(notice.message, lengthOf(notice)), fieldsOf(notice))
}

/** pgloom's error as code written for node-postgres expects it. Libraries match these very messages. */
export function translated(error: unknown): Error {
  if (error instanceof DatabaseError) return error
  if (error instanceof ServerError) return toDatabaseError(error)
  if (!(error instanceof PgloomError)) return error as Error
  switch (error.code) {
    case 'CONNECTION_LOST':
      return reworded(error, 'Connection terminated unexpectedly')
    case 'QUERY_TIMEOUT':
      return reworded(error, 'Query read timeout')
    case 'ACQUIRE_TIMEOUT':
      return reworded(error, 'timeout exceeded when trying to connect')
    case 'TLS_UNAVAILABLE':
      return reworded(error, 'The server does not support SSL connections')
    case 'QUERY_ABORTED':
    case 'PASSWORD_FUNCTION_FAILED':
      return (error.cause ?? error) as Error
    case 'CONNECT_FAILED':
      if (error.message.includes('(connectTimeoutMs)')) return reworded(error, 'timeout expired')
      return nodeErrorIn(error) ?? error
    default:
      return error
  }
}

export function reworded(error: PgloomError, message: string): PgloomError {
  return new PgloomError(error.code, message, { cause: error, safeToRetry: error.safeToRetry })
}

/** The socket's or the resolver's own error, whose `code` is such as ECONNREFUSED. */
function nodeErrorIn(error: PgloomError): Error | undefined {
  const cause = error.cause as (Error & { code?: string; errors?: Error[] }) | undefined
  const first = (cause?.errors?.[0] ?? cause) as typeof cause
  if (first instanceof PgloomError) return nodeErrorIn(first)
  return typeof first?.code === 'string' && !(first instanceof ServerError) ? first : undefined
}

function fieldsOf(notice: Notice): Omit<Fields, 'message'> {
  return Object.fromEntries(FIELDS.map((name) => [name, notice[name]])) as Fields
}

/** The message's length on the wire, where the severity comes twice. */
function lengthOf(notice: Notice): number {
  const values = [notice.message, notice.severity, ...FIELDS.map((name) => notice[name])]
  return values.reduce((sum, value) => sum + (value === undefined ? 0 : Buffer.byteLength(value) + 2), 5)
}
