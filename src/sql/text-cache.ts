/**
 * Remembers what was computed from the texts in recent use. Two generations bound it, each in entries and in
 * characters, so a hit costs one lookup and no bookkeeping.
 */
export class TextCache<Value> {
  readonly #compute: (text: string) => Value
  readonly #maxEntries: number
  readonly #maxCharacters: number
  #young = new Map<string, Value>()
  #old = new Map<string, Value>()
  #characters = 0

  constructor(compute: (text: string) => Value, maxEntries = 1000, maxCharacters = 2_000_000) {
    this.#compute = compute
    this.#maxEntries = maxEntries
    this.#maxCharacters = maxCharacters
  }

  get(text: string): Value {
    return this.#young.get(text) ?? this.#add(text, this.#old.get(text) ?? this.#compute(text))
  }

  #add(text: string, value: Value): Value {
    // One huge text must not push out all the others.
    if (text.length > this.#maxCharacters / 4) return value
    if (this.#young.size >= this.#maxEntries || this.#characters >= this.#maxCharacters) {
      this.#old = this.#young
      this.#young = new Map()
      this.#characters = 0
    }
    this.#young.set(text, value)
    this.#characters += text.length
    return value
  }
}
