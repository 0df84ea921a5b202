import { listen } from './probe.js'

export function int32(value) {
  const bytes = Buffer.alloc(4)
  bytes.writeInt32BE(value)
  return bytes
}

export function message(type, ...parts) {
  const body = Buffer.concat(
    parts.map((part) => (typeof part === 'number' ? int32(part) : Buffer.from(part))),
  )
  return Buffer.concat([Buffer.from(type), int32(body.length + 4), body])
}

export const READY = message('Z', 'I')
export const WELCOME = Buffer.concat([message('R', 0), message('K', 7, 1234), READY])

/**
 * A server without TLS that answers the StartupMessage with the first reply, and each later write
 * with the next. A reply is bytes, or a function of what came and the socket. `heard` is all that came.
 */
export async function scripted(replies, options = {}) {
  const heard = []
  const server = await listen((socket) => {
    const left = [...replies]
    socket.on('data', (chunk) => {
      if (chunk.length === 8 && chunk.readInt32BE(4) === 80_877_103) return socket.write('N')
      heard.push(chunk)
      const next = left.shift()
      const reply = typeof next === 'function' ? next(chunk, socket) : next
      if (Buffer.isBuffer(reply) || typeof reply === 'string') socket.write(reply)
    })
  }, options)
  return { ...server, heard }
}
