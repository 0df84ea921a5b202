import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/**
 * A TCP proxy in front of the server at `url`. Each accepted socket is a
 * link in `links`, with the chunks that the client `sent` and its own `cut()`, `stall()` and `resume()`.
 *
 * Set `split` to pass the server's bytes on in pieces of that size, `onLink(link)` to see each new
 * link, and `onSend(chunk, link)` to act on a client's chunk, or to return another in its place.
 * `remember: false` keeps neither chunks nor closed links.
 */
export async function startTcpProxy(url, { remember = true } = {}) {
  const target = new URL(url)
  const proxy = { links: [], split: 0 }

  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: target.hostname, port: Number(target.port), noDelay: true })
    const held = []
    let stalled = false
    let toClient = Promise.resolve()
    const pass = (action) => (stalled ? held.push(action) : action())
    const link = {
      sent: [],
      closed: false,
      /** Keeps the server's bytes back until it closes, so that they arrive in one read. */
      gatherUntilClose: false,
      cut() {
        // Resetting a socket that is ending leaks its handle, and Node then spins for ever as it exits.
        if (client.writableEnded) client.destroy()
        else if (!client.destroyed) client.resetAndDestroy()
        upstream.destroy()
      },
      stall() {
        stalled = true
      },
      resume() {
        stalled = false
        for (const action of held.splice(0)) action()
      },
    }
    const inOrder = (action) => {
      toClient = toClient.then(action)
    }
    const reply = async (chunk) => {
      const size = proxy.split || chunk.length
      for (let at = 0; at < chunk.length; at += size) {
        client.write(chunk.subarray(at, at + size))
        if (proxy.split) await new Promise(setImmediate)
      }
    }
    client.on('data', (chunk) => {
      if (remember) link.sent.push(chunk)
      const replaced = proxy.onSend?.(chunk, link)
      pass(() => upstream.write(Buffer.isBuffer(replaced) ? replaced : chunk))
    })
    const gathered = []
    upstream.on('data', (chunk) =>
      link.gatherUntilClose ? gathered.push(chunk) : pass(() => inOrder(() => reply(chunk))),
    )
    client.on('close', () => {
      link.closed = true
      if (!remember) proxy.links = proxy.links.filter((other) => other !== link)
      upstream.end()
    })
    upstream.on('close', () => pass(() => inOrder(() => client.end(Buffer.concat(gathered)))))
    for (const socket of [client, upstream]) socket.on('error', () => {})
    proxy.links.push(link)
    proxy.onLink?.(link)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')

  const proxied = new URL(url)
  proxied.port = String(server.address().port)
  for (const action of ['cut', 'stall', 'resume']) {
    proxy[action] = () => {
      for (const link of proxy.links) link[action]()
    }
  }
  proxy.close = () => {
    server.close()
    proxy.cut()
  }
  return Object.assign(proxy, { url: proxied.href })
}
