import { onTestFinished } from 'vitest'
import { startTcpProxy } from './tcp-proxy.js'

/** A proxy (see tcp-proxy.js) that is closed when the test ends. */
export async function startProxy(url) {
  const proxy = await startTcpProxy(url)
  onTestFinished(proxy.close)
  return proxy
}
