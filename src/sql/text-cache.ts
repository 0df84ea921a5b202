/** Remembers what was computed from a text. It is bounded in entries and in characters; the oldest go first. */
export class TextCache<Value> {
  readonly #values = new Map<string, Value>()
  readonly #compute: (text: string) => Value
  readonly #maxEntries: number
  readonly #maxCharacters: number
  #characters = 0

  constructor(compute: (text: string) => Value, maxEntries = 1000, maxCharacters = 2_000_000) {
    this.#compute = compute
    this.#maxEntries = maxEntries
    this.#maxCharacters = maxCharacters
  }

  get(text: string): Value {
    const known = this.#values.get(text)
    if (known !== undefined) return known
    const value = this.#compute(text)
    // One huge text must not push out all the others.
    if (text.length > this.#maxCharacters / 10) return value
    this.#values.set(text, value)
    this.#characters += text.length
    for (const oldest of this.#values.keys()) {
      if (this.#values.size <= this.#maxEntries && this.#characters <= this.#maxCharacters) break
      this.#values.delete(oldest)
      this.#characters -= oldest.length
    }
    return value
  }
}
