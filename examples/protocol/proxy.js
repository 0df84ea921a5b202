// A tracing proxy. It decodes every message, checks that it encodes to the very bytes that arrived, and
// sends it on. The trace goes to standard output, each line after its connection's number.
//
//   node examples/protocol/proxy.js 5544 127.0.0.1 5432
//   pgbench -h 127.0.0.1 -p 5544 -M prepared -t 100
import { connect, createServer } from 'node:net'
import { Backend, encodeMessage, Frontend } from 'pgloom/protocol'

const [port = '5544', serverHost = '127.0.0.1', serverPort = '5432'] = process.argv.slice(2)

/** Records what is read from a socket. Gives a function that holds each message to that record. */
function verifier(socket, totals) {
  const chunks = []
  socket.on('data', (chunk) => chunks.push(chunk))
  return (message) => {
    for (let expected = encodeMessage(message); expected.length > 0; ) {
      const chunk = chunks.shift() ?? Buffer.alloc(0)
      const length = Math.min(chunk.length, expected.length)
      if (length === 0 || !chunk.subarray(0, length).equals(expected.subarray(0, length))) {
        throw new Error(`${message.type} does not encode to the bytes that arrived`)
      }
      if (length < chunk.length) chunks.unshift(chunk.subarray(length))
      expected = expected.subarray(length)
    }
    totals.messages++
    return message
  }
}

/** Waits for each flush, so that a slow reader holds back the other side and not this process's memory. */
async function relay(from, verify, to) {
  for await (const message of from) {
    to.send(verify(message))
    await to.flush()
  }
}

async function proxy(client, id, totals) {
  const wireTrace = { write: (line) => process.stdout.write(`${id}\t${line}`) }
  const backend = new Backend(client, { wireTrace })
  const fromClient = verifier(client, totals)

  // The proxy has to read the messages, so it turns encryption down.
  let startup = fromClient(await backend.receiveStartupMessage())
  while (startup.type === 'SSLRequest' || startup.type === 'GSSENCRequest') {
    backend.send({ type: 'EncryptionResponse', answer: 'N' })
    await backend.flush()
    startup = fromClient(await backend.receiveStartupMessage())
  }

  const server = connect({ host: serverHost, port: Number(serverPort), noDelay: true })
  const frontend = new Frontend(server)
  const fromServer = verifier(server, totals)
  try {
    frontend.send(startup)
    await frontend.flush()
    // Sending the server's authentication requests tells `backend` what the client's answers are.
    const replies = relay(frontend, fromServer, backend)
    const requests = relay(backend, fromClient, frontend).then(() => server.end())
    await Promise.race([replies, requests.then(() => replies)])
  } finally {
    server.destroy()
  }
}

let connections = 0
const listener = createServer({ noDelay: true, allowHalfOpen: true }, async (client) => {
  const id = ++connections
  const totals = { messages: 0 }
  try {
    await proxy(client, id, totals)
    console.log(`${id}\tclosed: all ${totals.messages} messages re-encoded to the same bytes`)
  } catch (error) {
    console.log(`${id}\tfailed after ${totals.messages} messages: ${error.message}`)
  }
  client.destroySoon()
})
listener.listen(Number(port), '127.0.0.1', () => console.log(`listening on port ${listener.address().port}`))
