// Not a driver: bare sockets that send ready-made bytes and count the rows that come back.
import { connect } from 'node:net'
import { POINT, POOL_SIZE, RANGE } from '../dataset.js'

const DATA_ROW = 0x44
const ERROR_RESPONSE = 0x45
const READY_FOR_QUERY = 0x5a
const HEADER = 5

const int16s = (...values) => Buffer.from(Uint16Array.from(values).buffer).swap16()
const int32s = (...values) => Buffer.from(Uint32Array.from(values).buffer).swap32()

function message(type, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)))
  return Buffer.concat([Buffer.from(type), int32s(body.length + 4), body])
}

/** A function that gives Bind, Execute and Sync for a statement with one int4 argument. */
function request(name) {
  const binaryWhereFixedWidth = int16s(8, 1, 0, 0, 1, 1, 1, 1, 0)
  const bind = message('B', `\0${name}\0`, int16s(1, 1, 1), int32s(4, 0), binaryWhereFixedWidth)
  const bytes = Buffer.concat([bind, message('E', '\0', int32s(0)), message('S')])
  const argumentAt = bind.length - binaryWhereFixedWidth.length - 4
  return (argument) => {
    const copy = Buffer.from(bytes)
    copy.writeInt32BE(argument, argumentAt)
    return copy
  }
}

class BareSocket {
  /** Who awaits each ReadyForQuery. */
  waiting = []
  #socket
  #unsent = []
  #rows = 0
  /** Where we are in a message that may span reads. */
  #headerRead = 0
  #type = 0
  #length = 0
  #bodyLeft = 0

  constructor({ hostname, port }) {
    const onread = { buffer: Buffer.allocUnsafe(65_536), callback: (size, bytes) => this.#scan(bytes, size) }
    this.#socket = connect({ host: hostname, port: Number(port), noDelay: true, onread })
  }

  /** Resolves to the number of rows in the reply. What is sent in one tick leaves in one write. */
  send(bytes) {
    if (this.#unsent.push(bytes) === 1) process.nextTick(this.#flush)
    return new Promise((resolve) => this.waiting.push(resolve))
  }

  #flush = () => {
    this.#socket.write(this.#unsent.length === 1 ? this.#unsent[0] : Buffer.concat(this.#unsent))
    this.#unsent = []
  }

  #scan(bytes, size) {
    let at = this.#bodyLeft
    while (at < size) {
      if (this.#headerRead++ === 0) this.#type = bytes[at++]
      else this.#length = (this.#length << 8) | bytes[at++]
      if (this.#headerRead < HEADER) continue
      this.#headerRead = 0
      at += this.#length - 4
      if (this.#type === DATA_ROW) this.#rows++
      else if (this.#type === ERROR_RESPONSE) throw new Error('the server refused what the floor sent')
      else if (this.#type === READY_FOR_QUERY) {
        this.waiting.shift()(this.#rows)
        this.#rows = 0
      }
    }
    this.#bodyLeft = at - size
  }
}

export async function open(url) {
  const sockets = Array.from({ length: POOL_SIZE }, () => new BareSocket(new URL(url)))
  for (const socket of sockets) {
    await socket.send(message('', int16s(3, 0), 'user\0floor\0database\0postgres\0\0'))
    for (const [name, text] of Object.entries({ point: POINT, range: RANGE })) {
      await socket.send(Buffer.concat([message('P', `${name}\0${text}\0`, int16s(0)), message('S')]))
    }
  }
  const leastBusy = () =>
    sockets.reduce((best, next) => (next.waiting.length < best.waiting.length ? next : best))
  const [point, range] = ['point', 'range'].map(request)
  return {
    point: (id) => leastBusy().send(point(id)),
    range: (count) => leastBusy().send(range(count)),
  }
}
