import { analyze, type StatementTraits } from '../../sql/statement-traits.js'

/** How many quick runs make up for a slow one. */
const RUNS_TO_REDEEM = 32

/** What is known of one SQL text, on whichever connection it runs. */
export class StatementText {
  readonly sql: string
  readonly traits: StatementTraits
  #quickRunsOwed = 1

  constructor(sql: string) {
    this.sql = sql
    this.traits = analyze(sql)
  }

  /** Whether it has run, and lately always quickly. */
  get quick(): boolean {
    return this.#quickRunsOwed === 0
  }

  ranQuickly(): void {
    if (this.#quickRunsOwed > 0) this.#quickRunsOwed--
  }

  ranSlowly(): void {
    this.#quickRunsOwed = RUNS_TO_REDEEM
  }
}

const GENERATION_TEXTS = 2048
const GENERATION_CHARACTERS = 2_000_000

/** The texts in recent use. Two generations bound it, and a hit costs one lookup and no bookkeeping. */
export class StatementTexts {
  #young = new Map<string, StatementText>()
  #old = new Map<string, StatementText>()
  #characters = 0

  get(sql: string): StatementText {
    return this.#young.get(sql) ?? this.#add(this.#old.get(sql) ?? new StatementText(sql))
  }

  #add(text: StatementText): StatementText {
    if (this.#young.size >= GENERATION_TEXTS || this.#characters >= GENERATION_CHARACTERS) {
      this.#old = this.#young
      this.#young = new Map()
      this.#characters = 0
    }
    this.#young.set(text.sql, text)
    this.#characters += text.sql.length
    return text
  }
}
