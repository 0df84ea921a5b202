// A small server that psql and node-postgres can query. It knows two statements:
//
//   select 'text'  or  select $1      one row with that text
//   select generate_series(1, 100)    that many rows
//
//   node examples/protocol/server.js 5544 secret
//   PGPASSWORD=secret psql -h 127.0.0.1 -p 5544 -c "select 'hello'"
import { createHash, randomBytes, timingSafeEqual } from 'node:crypto'
import { createServer } from 'node:net'
import { Backend, PROTOCOL_3_0, toErrorResponse } from 'pgloom/protocol'

const [port = '5544', password] = process.argv.slice(2)

const TEXT = { dataTypeID: 25, dataTypeSize: -1 }
const INT4 = { dataTypeID: 23, dataTypeSize: 4 }
const READY = { type: 'ReadyForQuery', status: 'I' }

class SqlError extends Error {
  constructor(sqlState, message) {
    super(message)
    this.sqlState = sqlState
  }
}

function errorResponse(severity, { sqlState = '08P01', message }) {
  return toErrorResponse({ severity, code: sqlState, message })
}

/** Gives a statement's parameter types, its one column, and a function that yields that column's values. */
function plan(sql) {
  const text = sql.trim().replace(/;$/, '')
  if (text === '') return { parameterTypes: [] }
  const echo = /^select\s+(?:\$1|'((?:[^']|'')*)')$/i.exec(text)
  if (echo) {
    const literal = echo[1]?.replaceAll("''", "'")
    return {
      parameterTypes: literal === undefined ? [TEXT.dataTypeID] : [],
      column: { name: 'text', ...TEXT },
      *run(parameters) {
        yield literal === undefined ? parameters[0] : Buffer.from(literal)
      },
    }
  }
  const series = /^select\s+generate_series\((\d{1,9}),\s*(\d{1,9})\)$/i.exec(text)
  if (!series)
    throw new SqlError('0A000', "this server knows only select 'text' and select generate_series(a, b)")
  return {
    parameterTypes: [],
    column: { name: 'generate_series', ...INT4 },
    *run(_parameters, format) {
      for (let n = Number(series[1]); n <= Number(series[2]); n++) {
        yield format === 1 ? Buffer.of(n >> 24, n >> 16, n >> 8, n) : Buffer.from(String(n))
      }
    },
  }
}

function bind(statement, parameters, format = 0) {
  if (parameters.length !== statement.parameterTypes.length) {
    throw new SqlError('08P01', `the statement has ${statement.parameterTypes.length} parameters`)
  }
  return { column: statement.column, format, values: statement.run?.(parameters, format) }
}

function describe({ column, format = 0 }) {
  if (!column) return { type: 'NoData' }
  return {
    type: 'RowDescription',
    fields: [{ ...column, tableID: 0, columnID: 0, dataTypeModifier: -1, format }],
  }
}

async function execute(backend, portal, maxRows) {
  if (!portal.column) return backend.send({ type: 'EmptyQueryResponse' })
  for (let count = 0; maxRows <= 0 || count < maxRows; count++) {
    const { done, value } = portal.values.next()
    if (done) return backend.send({ type: 'CommandComplete', tag: `SELECT ${count}` })
    backend.send({ type: 'DataRow', values: [value] })
    // A flush waits for a slow client, so a long result takes little memory.
    if (count % 1000 === 999) await backend.flush()
  }
  backend.send({ type: 'PortalSuspended' })
}

/** Answers one message of the simple or the extended query protocol. */
async function answer(backend, named, message) {
  const find = (target, name) => {
    if (named[target].has(name)) return named[target].get(name)
    throw new SqlError(target === 'portal' ? '34000' : '26000', `${target} "${name}" does not exist`)
  }
  switch (message.type) {
    case 'Query': {
      const portal = bind(plan(message.sql), [])
      if (portal.column) backend.send(describe(portal))
      return execute(backend, portal, 0)
    }
    case 'Parse':
      named.statement.set(message.name, plan(message.sql))
      return backend.send({ type: 'ParseComplete' })
    case 'Bind': {
      const statement = find('statement', message.statement)
      named.portal.set(message.portal, bind(statement, message.parameters, message.resultFormats[0]))
      return backend.send({ type: 'BindComplete' })
    }
    case 'Describe': {
      const found = find(message.target, message.name)
      if (message.target === 'statement') {
        backend.send({ type: 'ParameterDescription', parameterTypes: found.parameterTypes })
      }
      return backend.send(describe(found))
    }
    case 'Execute':
      return execute(backend, find('portal', message.portal), message.maxRows)
    case 'Close':
      named[message.target].delete(message.name)
      return backend.send({ type: 'CloseComplete' })
    case 'Sync':
      return named.portal.clear()
    case 'Flush':
      return backend.flush()
    default:
      throw new Error(`this server does not expect ${message.type}`)
  }
}

/** Resolves to whether a session follows. */
async function logIn(backend) {
  let startup = await backend.receiveStartupMessage()
  while (startup.type === 'SSLRequest' || startup.type === 'GSSENCRequest') {
    backend.send({ type: 'EncryptionResponse', answer: 'N' })
    await backend.flush()
    startup = await backend.receiveStartupMessage()
  }
  if (startup.type === 'CancelRequest') return false

  const unrecognizedOptions = startup.parameters
    .map(([name]) => name)
    .filter((name) => name.startsWith('_pq_.'))
  if (startup.protocolVersion !== PROTOCOL_3_0 || unrecognizedOptions.length > 0) {
    backend.send({ type: 'NegotiateProtocolVersion', protocolVersion: PROTOCOL_3_0, unrecognizedOptions })
  }
  if (password !== undefined) {
    backend.send({ type: 'AuthenticationCleartextPassword' })
    await backend.flush()
    const reply = await backend.receive()
    const digest = (text) => createHash('sha256').update(text).digest()
    if (reply.type !== 'PasswordMessage' || !timingSafeEqual(digest(reply.password), digest(password))) {
      throw new SqlError('28P01', 'password authentication failed')
    }
  }
  backend.send({ type: 'AuthenticationOk' })
  const settings = { server_version: '18.0', client_encoding: 'UTF8', standard_conforming_strings: 'on' }
  for (const [name, value] of Object.entries(settings)) backend.send({ type: 'ParameterStatus', name, value })
  backend.send({ type: 'BackendKeyData', processId: process.pid, secretKey: randomBytes(4) })
  backend.send(READY)
  await backend.flush()
  return true
}

async function serve(backend) {
  if (!(await logIn(backend))) return
  const named = { statement: new Map(), portal: new Map() }
  // After an error in the extended protocol, everything up to the next Sync is skipped.
  let skipping = false
  for await (const message of backend) {
    if (message.type === 'Terminate') return
    if (skipping && message.type !== 'Sync') continue
    try {
      await answer(backend, named, message)
    } catch (error) {
      if (!(error instanceof SqlError)) throw error
      backend.send(errorResponse('ERROR', error))
      await backend.flush()
      skipping = true
    }
    if (message.type === 'Query' || message.type === 'Sync') {
      skipping = false
      backend.send(READY)
      await backend.flush()
    }
  }
}

const server = createServer({ noDelay: true }, async (socket) => {
  const backend = new Backend(socket)
  try {
    await serve(backend)
  } catch (error) {
    backend.send(errorResponse('FATAL', error))
    // The client may be gone already.
    await backend.flush().catch(() => {})
  }
  socket.destroySoon()
})
server.listen(Number(port), '127.0.0.1', () => console.log(`listening on port ${server.address().port}`))
