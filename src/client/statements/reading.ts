import type { StatementTraits } from '../../sql/statement-traits.js'

/** The server fixes a statement's literals and parameter types at Parse, under these settings. */
const SETTINGS = ['search_path', 'TimeZone', 'DateStyle', 'IntervalStyle', 'standard_conforming_strings']
const MENTION = /search_path|time\s*zone|datestyle|intervalstyle|standard_conforming|\b(schema|all)\b/i

const COMPUTED_NAME = /set_config"?\s*\((?!\s*('[\w.]*'|\$\d+)\s*,)/i

/** Whether a call may change how later statements are read. It errs towards true. */
export function mayChangeReading(sql: string, traits: StatementTraits, args: readonly unknown[]): boolean {
  if (!traits.setsParameter) return false
  if (MENTION.test(sql) || COMPUTED_NAME.test(sql)) return true
  return args.some((arg) => (typeof arg === 'string' ? MENTION.test(arg) : isStructured(arg)))
}

export function isStructured(arg: unknown): boolean {
  return typeof arg === 'object' && arg !== null && !(arg instanceof Date)
}

/**
 * How one session reads SQL now. A statement that was prepared under one reading must not run under
 * another: its `'2020-01-01'` would be in the old time zone, and its `$1` of another tenant's enum.
 * The server reports every change, but that of `search_path` only from PostgreSQL 18. Before that, it
 * is asked after a call that may have changed it.
 */
export class Reading {
  /** Whether `search_path` must be asked for before a cached statement is used. */
  inDoubt = false
  readonly #settings: ReadonlyMap<string, string>
  readonly #onChange: (key: string) => void
  #firstPath: string | undefined
  /** Empty while it is as at the start. */
  #path = ''
  #mayRevert = false

  constructor(settings: ReadonlyMap<string, string>, onChange: (key: string) => void) {
    this.#settings = settings
    this.#onChange = onChange
    this.settingReported()
  }

  settingReported(): void {
    this.#onChange(JSON.stringify([this.#path, ...SETTINGS.map((name) => this.#settings.get(name))]))
  }

  /** Call it just before such a call is written. `ask` goes out in the same write, and costs no round trip. */
  beforeChange(ask: () => Promise<string>): void {
    if (this.#settings.has('search_path')) return
    if (this.#firstPath === undefined && this.#path === '' && !this.inDoubt) {
      const remember = (path: string) => {
        this.#firstPath = path
      }
      ask().then(remember, () => {})
    }
    this.inDoubt = true
  }

  learnPath(path: string, inTransaction: boolean): void {
    this.#mayRevert = inTransaction
    this.inDoubt = false
    this.#path = path === this.#firstPath ? '' : `=${path}`
    this.settingReported()
  }

  /** A rollback undoes SET, and any end of a transaction undoes SET LOCAL. */
  mayHaveReverted(transactionIsOver: boolean): void {
    if (!this.#mayRevert) return
    this.inDoubt = true
    this.#mayRevert = !transactionIsOver
  }
}
