import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** Starts a proxy that holds what clients send for a 1 ms timer, and gives `url` by way of it. */
export async function delayedUrl(url) {
  const target = new URL(url)
  const address = { host: target.hostname, port: Number(target.port), noDelay: true }
  const proxy = createServer({ noDelay: true }, (client) => {
    const server = connect(address)
    client.on('data', (chunk) => setTimeout(() => server.write(chunk), 1))
    server.pipe(client)
    client.on('close', () => server.destroy()).on('error', () => {})
    server.on('close', () => client.destroy()).on('error', () => {})
  })
  await once(proxy.listen(0, '127.0.0.1').unref(), 'listening')
  target.port = String(proxy.address().port)
  return target.href
}
