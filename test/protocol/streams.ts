import { Duplex } from 'node:stream'

/** A stream that gives these chunks, one for each read and none joined, and then ends. */
export function streamOf(chunks) {
  const left = [...chunks]
  return new Duplex({
    highWaterMark: 1,
    read() {
      queueMicrotask(() => this.push(left.shift() ?? null))
    },
    write: (_chunk, _encoding, done) => done(),
  })
}

/** A stream that the test pushes into. What is written to it collects in `written`. */
export function openStream() {
  const written = []
  const write = (chunk, _encoding, done) => {
    written.push(chunk)
    done()
  }
  return Object.assign(new Duplex({ read() {}, write }), { written })
}

export async function collect(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

/** A message's type byte and length, with no body. */
export function header(letter, length) {
  const bytes = Buffer.from(`${letter}0000`, 'latin1')
  bytes.writeInt32BE(length, letter.length)
  return bytes
}

/** A whole message. An empty `letter` makes one of the startup phase. */
export const frame = (letter, body) => {
  const bytes = Buffer.from(body, 'latin1')
  return Buffer.concat([header(letter, bytes.length + 4), bytes])
}
