import { BackendCode } from '../../protocol/codes.js'
import { writeClose, writeDescribe, writeParse, writeSync } from '../../protocol/query-writers.js'
import { BodyReader, readParameterDescription, readRowDescription } from '../../protocol/reply-readers.js'
import type { Call } from '../calls/call.js'
import { exchange, textRows } from '../session/exchange.js'
import type { Session } from '../session/session.js'
import { RowShape, type SessionTypes, Statement } from './statement.js'
import type { StatementText } from './statement-text.js'

/** Gets the position of the text that the server refused, and returns the error to throw. */
type Blame = (error: unknown, index: number) => unknown

interface Draft {
  readonly sql: string
  readonly name: string
  parameterTypes: number[]
  columns: ReturnType<typeof readRowDescription>
}

const draft = (sql: string, name: string): Draft => ({ sql, name, parameterTypes: [], columns: [] })

/** One text may be wanted both named and unnamed, and those are two statements. */
type Key = StatementText | string
const keyOf = ({ named, text }: Call): Key => (named ? text : text.sql)

/** Describes `sql` as it is now, without the cache. */
export async function describeAfresh(session: Session, sql: string): Promise<Statement> {
  const [statement] = await parseAndDescribe(session, [draft(sql, '')], (error) => error)
  return statement!
}

/**
 * A statement for each call: from the cache, or else prepared now, all in one round trip. Texts beyond
 * the cache's size get unnamed statements, so that none of the calls loses its statement to another.
 */
export async function prepare(
  session: Session,
  calls: readonly Call[],
  traceParent: unknown,
  blame: Blame = (error) => error,
): Promise<Statement[]> {
  const { schema, context, server } = session
  if (schema.reading.inDoubt && calls.some((call) => !call.changesReading))
    schema.reading.learnPath(await searchPath(session), session.status !== 'idle')
  const statements = new Map<Key, Statement | undefined>()
  for (const call of calls) statements.set(keyOf(call), schema.find(call))
  let places = context.statementCacheSize
  for (const statement of statements.values()) if (statement?.name) places--

  const drafts = new Map<Key, Draft>()
  for (const call of calls) {
    const key = keyOf(call)
    if (statements.get(key) || drafts.has(key)) continue
    drafts.set(key, draft(call.text.sql, call.named && places-- > 0 ? schema.nextName() : ''))
  }
  if (drafts.size > 0) {
    const keys = [...drafts.keys()]
    const list = [...drafts.values()]
    schema.cache(true).makeRoom(list.filter(({ name }) => name).length)
    const { tracer } = context
    const traces =
      tracer && list.map(({ sql }) => tracer.prepareStart?.({ sql, server, parent: traceParent }))
    let error: unknown
    try {
      const position = (index: number) => calls.findIndex(({ text }) => text.sql === list[index]?.sql)
      for (const statement of await parseAndDescribe(session, list, (cause, at) =>
        blame(cause, position(at)),
      )) {
        statements.set(keys.shift()!, statement)
        // If the schema changed meanwhile, the statement serves this call only.
        if (statement.types === schema.types) schema.cache(statement.name !== '').add(statement)
        else if (statement.name) schema.unclosed.push(statement.name)
      }
    } catch (cause) {
      error = cause
      throw cause
    } finally {
      if (traces) for (const trace of traces) tracer.prepareEnd?.(trace, { error, server })
    }
  }
  return calls.map((call) => statements.get(keyOf(call))!)
}

async function parseAndDescribe(session: Session, drafts: Draft[], blame: Blame): Promise<Statement[]> {
  const { unclosed, types } = session.schema
  let described = 0
  try {
    await exchange(
      session,
      (writer) => {
        for (const name of unclosed) writeClose(writer, 'statement', name)
        for (const { name, sql } of drafts) {
          writeParse(writer, name, sql, [])
          writeDescribe(writer, 'statement', name)
        }
        writeSync(writer)
        unclosed.length = 0
      },
      (code, buffer, start, end) => {
        const body = new BodyReader(buffer, start, end)
        if (code === BackendCode.ParameterDescription)
          drafts[described]!.parameterTypes = readParameterDescription(body)
        else if (code === BackendCode.RowDescription) drafts[described++]!.columns = readRowDescription(body)
        else if (code === BackendCode.NoData) described++
      },
    )
    const oids = drafts.flatMap((each) => [...each.parameterTypes, ...each.columns.map((c) => c.dataTypeID)])
    await learnTypes(session, types, oids)
  } catch (error) {
    for (const { name } of drafts.slice(0, described + 1)) if (name) unclosed.push(name)
    throw described < drafts.length ? blame(error, described) : error
  }
  return drafts.map(({ name, sql, parameterTypes, columns }) => {
    return new Statement(name, sql, parameterTypes, new RowShape(columns, types, name !== ''), types)
  })
}

async function searchPath(session: Session): Promise<string> {
  return (await textRows(session, 'show search_path'))[0]?.[0] ?? ''
}

/** To be called just before the call is written. */
export function noteChangeOfReading(session: Session, call: Call): void {
  if (call.changesReading) session.schema.reading.beforeChange(() => searchPath(session))
}

/** Looks types up on this same session, which alone can see those made in its open transaction. */
export async function learnTypes(session: Session, { catalog }: SessionTypes, oids: number[]): Promise<void> {
  const unknown = [...new Set(oids)].filter((oid) => !catalog.knows(oid))
  if (unknown.length > 0) await catalog.load(unknown, (sql) => textRows(session, sql))
}
