// The double quotes inside array, range and composite literals.

const QUOTE = 0x22
const BACKSLASH = 0x5c

/** One `replace` over a huge text keeps a list of all its matches, which can exhaust the heap. */
const SLICE_LENGTH = 1 << 16

export function quote(text: string): string {
  let quoted = '"'
  for (let at = 0; at < text.length; at += SLICE_LENGTH) {
    quoted += text.slice(at, at + SLICE_LENGTH).replace(/["\\]/g, '\\$&')
  }
  return `${quoted}"`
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

/** Works on bytes in place, so time and memory stay linear however many escapes there are. */
function removeEscapes(text: string): string {
  const bytes = Buffer.from(text)
  let kept = 0
  for (let at = 0; at < bytes.length; at++) {
    if (bytes[at] === BACKSLASH || bytes[at] === QUOTE) at++
    bytes[kept++] = bytes[at]!
  }
  return bytes.toString(undefined, 0, kept)
}
