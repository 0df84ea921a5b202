// The double quotes inside array, range and composite literals.

const QUOTE = 0x22
const BACKSLASH = 0x5c

/** Works on bytes, because a `replace` with millions of matches is slow and can exhaust the heap. */
export function quote(text: string): string {
  if (!/["\\]/.test(text)) return `"${text}"`
  const bytes = Buffer.from(text)
  const escaped = Buffer.allocUnsafe(bytes.length * 2)
  let length = 0
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at]!
    if (byte === QUOTE || byte === BACKSLASH) escaped[length++] = BACKSLASH
    escaped[length++] = byte
  }
  return `"${escaped.toString(undefined, 0, length)}"`
}

/** Walks through a literal that the server wrote. */
export class LiteralScanner {
  readonly #text: string
  #at: number

  constructor(text: string, at = 0) {
    this.#text = text
    this.#at = at
  }

  get atQuote(): boolean {
    return this.#text.charCodeAt(this.#at) === QUOTE
  }

  get atBrace(): boolean {
    return this.#text[this.#at] === '{'
  }

  /** Steps over `token` if it comes next. */
  skip(token: string): boolean {
    if (!this.#text.startsWith(token, this.#at)) return false
    this.#at += token.length
    return true
  }

  expect(token: string): void {
    if (!this.skip(token)) throw this.#malformed()
  }

  /** The text up to the next of some delimiters, which stays unread. */
  bare(first: string, second: string): string {
    const text = this.#text
    const start = this.#at
    let at = start
    while (at < text.length && text[at] !== first && text[at] !== second) at++
    if (at === text.length) throw this.#malformed()
    this.#at = at
    return text.slice(start, at)
  }

  /** The text inside the quotes that come next. Arrays escape with a backslash, the others by doubling. */
  quoted(): string {
    const text = this.#text
    const start = this.#at + 1
    let escaped = false
    for (let at = start; at < text.length; at++) {
      const unit = text.charCodeAt(at)
      if (unit === BACKSLASH || (unit === QUOTE && text.charCodeAt(at + 1) === QUOTE)) {
        escaped = true
        at++
      } else if (unit === QUOTE) {
        this.#at = at + 1
        return escaped ? removeEscapes(text.slice(start, at)) : text.slice(start, at)
      }
    }
    throw this.#malformed()
  }

  /** A field of a range or composite, where nothing at all means NULL. */
  field(first: string, second: string): string | null {
    return this.atQuote ? this.quoted() : this.bare(first, second) || null
  }

  #malformed(): Error {
    return new Error(`the server's text is malformed at character ${this.#at + 1}`)
  }
}

/** The reverse of `quote`, on bytes for the same reason. */
function removeEscapes(text: string): string {
  const bytes = Buffer.from(text)
  let kept = 0
  for (let at = 0; at < bytes.length; at++) {
    if (bytes[at] === BACKSLASH || bytes[at] === QUOTE) at++
    bytes[kept++] = bytes[at]!
  }
  return bytes.toString(undefined, 0, kept)
}
