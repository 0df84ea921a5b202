import types from 'pg-types'
import type { CustomTypesConfig } from './api/queries.js'

// biome-ignore lint/suspicious/noExplicitAny: a parser takes text or bytes, by its format, and gives anything
export type Parser = (value: any) => any
export type Format = 'text' | 'binary'

/** Parsers of one's own, over those of `pg.types` or of another set. */
export class TypeOverrides implements CustomTypesConfig {
  readonly #base: CustomTypesConfig
  readonly #parsers: Record<Format, Record<number, Parser>> = { text: {}, binary: {} }

  constructor(base?: CustomTypesConfig) {
    this.#base = base ?? types
  }

  setTypeParser(oid: number, parser: Parser): void
  setTypeParser(oid: number, format: Format, parser: Parser): void
  setTypeParser(oid: number, format: Format | Parser, parser?: Parser): void {
    if (typeof format === 'function') this.#parsers.text[oid] = format
    else this.#parsers[format][oid] = parser!
  }

  getTypeParser(oid: number, format?: Format): Parser {
    const chosen = format || 'text'
    return this.#parsers[chosen]?.[oid] ?? this.#base.getTypeParser(oid, chosen)
  }
}
