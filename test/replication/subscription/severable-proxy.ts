import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { onTestFinished } from 'vitest'

/**
 * A TCP proxy to the server at `url`. After `sever()`, the links so far pass nothing in either direction, not
 * even a hang-up, like a network that has gone. `redirect(url)` sends later links to another server.
 */
export async function startSeverableProxy(url) {
  let target = new URL(url)
  const links = []
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const upstream = connect({
      host: target.hostname,
      port: Number(target.port),
      allowHalfOpen: true,
      noDelay: true,
    })
    client.pipe(upstream).pipe(client)
    client.on('error', () => {})
    upstream.on('error', () => client.destroy())
    links.push([client, upstream])
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    server.close()
    for (const socket of links.flat()) socket.destroy()
  })
  const proxied = new URL(url)
  proxied.port = String(server.address().port)
  return {
    url: proxied.href,
    sever() {
      for (const socket of links.flat()) socket.unpipe().resume()
    },
    redirect(url) {
      target = new URL(url)
    },
  }
}
