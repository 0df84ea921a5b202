// A transaction pooler that tracks named statements as PgBouncer 1.21 and later do with
// max_prepared_statements. It trusts every client, and has neither COPY nor cancelling.
import { once } from 'node:events'
import { createServer } from 'node:net'
import pg from 'pg'
import { Backend, Frontend } from 'pgloom/protocol'

/** The last message of the server's reply to each request, if that is not an error. */
const REPLY_ENDS = {
  Parse: ['ParseComplete'],
  Bind: ['BindComplete'],
  Describe: ['RowDescription', 'NoData'],
  Execute: ['CommandComplete', 'EmptyQueryResponse', 'PortalSuspended'],
  Close: ['CloseComplete'],
}

class ServerSession {
  /** The pooler's names of the statements that this session has parsed. */
  prepared = new Set()

  /** node-postgres signs in, and then gives up its socket. */
  static async open(url) {
    const client = new pg.Client(url).on('error', () => {})
    const parameters = []
    client.connection.on('parameterStatus', ({ parameterName: name, parameterValue: value }) =>
      parameters.push({ type: 'ParameterStatus', name, value }),
    )
    await client.connect()
    return new ServerSession(client.connection.stream.removeAllListeners('data').pause(), parameters)
  }

  constructor(socket, parameters) {
    this.socket = socket
    this.parameters = parameters
    this.frontend = new Frontend(socket)
  }

  /** Sends one request and gives its whole reply. */
  async exchange(request) {
    const ends = REPLY_ENDS[request.type]
    this.frontend.send(request)
    if (ends) this.frontend.send({ type: 'Flush' })
    await this.frontend.flush()
    const reply = []
    const isEnd = (type) =>
      ends ? type === 'ErrorResponse' || ends.includes(type) : type === 'ReadyForQuery'
    do reply.push(await this.frontend.receive())
    while (!isEnd(reply.at(-1).type))
    return reply
  }
}

class TrackingPooler {
  counts = { parsesMadeUp: 0, parsedAgain: 0, namedBinds: 0 }
  #serverUrl
  #size
  #idle = []
  #waiting = []
  #sockets = new Set()
  /** The Parse that the servers get, by text and declared types. All clients share it. */
  #statements = new Map()
  #listener = createServer({ noDelay: true }, (socket) => this.#serve(socket))

  constructor(serverUrl, size) {
    this.#serverUrl = serverUrl
    this.#size = size
  }

  async start() {
    for (let count = 0; count < this.#size; count++) this.#give(await ServerSession.open(this.#serverUrl))
    this.parameters = this.#idle[0].parameters
    await once(this.#listener.listen(0, '127.0.0.1'), 'listening')
    this.url = Object.assign(new URL(this.#serverUrl), { port: this.#listener.address().port }).href
    return this
  }

  /** Replaces `count` server sessions with new ones, as `server_lifetime` does. */
  async reconnect(count = this.#size) {
    for (let done = 0; done < count; done++) await this.#replace(await this.#take())
  }

  async stop() {
    this.#listener.close()
    for (const socket of this.#sockets) socket.destroy()
    for (let count = 0; count < this.#size; count++) (await this.#take()).socket.destroy()
  }

  /** Sessions are used in turn, so that a client keeps meeting another. */
  #take() {
    return this.#idle.shift() ?? new Promise((resolve) => this.#waiting.push(resolve))
  }

  #give(session) {
    const waiter = this.#waiting.shift()
    if (waiter) waiter(session)
    else this.#idle.push(session)
  }

  async #replace(session) {
    session.socket.destroy()
    this.#give(await ServerSession.open(this.#serverUrl))
  }

  async #greet(backend) {
    while ((await backend.receiveStartupMessage()).type !== 'StartupMessage') {
      backend.send({ type: 'EncryptionResponse', answer: 'N' })
      await backend.flush()
    }
    backend.send({ type: 'AuthenticationOk' })
    for (const parameter of this.parameters) backend.send(parameter)
    backend.send({ type: 'BackendKeyData', processId: 2_000_000_000, secretKey: Buffer.alloc(4) })
    backend.send({ type: 'ReadyForQuery', status: 'I' })
    await backend.flush()
  }

  async #serve(socket) {
    this.#sockets.add(socket)
    const backend = new Backend(socket)
    const names = new Map()
    let session
    let failed = false
    try {
      await this.#greet(backend)
      for await (const request of backend) {
        if (request.type === 'Terminate') break
        // After an error the server would ignore everything up to the Sync.
        if (request.type === 'Flush' || (failed && request.type !== 'Sync')) continue
        session ??= await this.#take()
        const reply = await this.#answer(request, names, session)
        for (const message of reply) {
          if (/^(DEALLOCATE|DISCARD) ALL$/.test(message.tag))
            for (const kept of [names, session.prepared]) kept.clear()
          backend.send(message)
        }
        failed = reply.at(-1).type === 'ErrorResponse'
        if (reply.at(-1).status === 'I') {
          this.#give(session)
          session = undefined
        }
        await backend.flush()
      }
    } catch (error) {
      const fields = Object.entries({ S: 'FATAL', V: 'FATAL', C: '08P01', M: error.message })
      backend.send({ type: 'ErrorResponse', fields })
      await backend.flush().catch(() => {})
    }
    socket.end()
    if (session) await this.#replace(session)
  }

  /** `names` has the client's names for statements. A misused name costs the client its connection. */
  async #answer(request, names, session) {
    const { type, target } = request
    const field = type === 'Bind' ? 'statement' : (type === 'Parse' || target === 'statement') && 'name'
    const name = field && request[field]
    if (!name) return session.exchange(request)

    if (type === 'Close') {
      names.delete(name)
      return [{ type: 'CloseComplete' }]
    }
    if (type === 'Parse') {
      if (names.has(name)) throw new Error('prepared statement name is already in use')
      const key = JSON.stringify([request.sql, request.parameterTypes])
      const parse = this.#statements.get(key) ?? { ...request, name: `POOLER_${this.#statements.size}` }
      this.#statements.set(key, parse)
      names.set(name, parse)
      if (!session.prepared.has(parse.name)) return this.#parse(parse, session)
      this.counts.parsesMadeUp++
      return [{ type: 'ParseComplete' }]
    }

    const parse = names.get(name)
    if (!parse) throw new Error('prepared statement did not exist')
    if (type === 'Bind') this.counts.namedBinds++
    if (!session.prepared.has(parse.name)) {
      this.counts.parsedAgain++
      const reply = await this.#parse(parse, session)
      if (reply.at(-1).type === 'ErrorResponse') return reply
    }
    return session.exchange({ ...request, [field]: parse.name })
  }

  async #parse(parse, session) {
    const reply = await session.exchange(parse)
    if (reply.at(-1).type === 'ParseComplete') session.prepared.add(parse.name)
    return reply
  }
}

/** Starts one with `size` sessions on the database at `serverUrl`. The caller calls its `stop()`. */
export const startTrackingPooler = (serverUrl, size = 2) => new TrackingPooler(serverUrl, size).start()
