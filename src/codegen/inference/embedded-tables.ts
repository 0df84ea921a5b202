import { quoteIdentifier } from '../../sql/quote.js'
import type { Reference } from '../queries/references.js'

type Embed = Extract<Reference, { form: 'embed' }>

const MARK = /^pgloom (from|to) (\d+)$/

/** A table's columns between two that mark them, so that a description shows which are whose. */
export function markedColumns({ table, start }: Embed): string {
  return `0 as "pgloom from ${start}", ${table}.*, 0 as "pgloom to ${start}"`
}

/** Which of a result's columns each `sqlc.embed` stands for. */
export class EmbeddedTables {
  /** For each column of the result without marks, the embed that it is part of. */
  readonly owners: (Embed | undefined)[] = []
  readonly #columns = new Map<Embed, string[]>()
  readonly #allFound: boolean

  /** `names` are those of the result with marks. */
  constructor(references: readonly Reference[], names: readonly string[]) {
    const embeds = references.filter((reference) => reference.form === 'embed')
    let owner: Embed | undefined
    for (const name of names) {
      const [, edge, start] = MARK.exec(name) ?? []
      const embed = embeds.find((each) => each.start === Number(start))
      if (embed) {
        owner = edge === 'from' ? embed : undefined
        if (owner) this.#columns.set(owner, [])
      } else {
        this.owners.push(owner)
        if (owner) this.#columns.get(owner)!.push(name)
      }
    }
    this.#allFound = embeds.every((embed) => {
      const columns = this.#columns.get(embed)
      return columns?.length && new Set(columns).size === columns.length
    })
  }

  /**
   * The columns by name, so that one added to the table later moves no other. Where an embed is not in the
   * result, as in the second half of a UNION, all stay `table.*`, so that they still match.
   */
  columnList(embed: Embed): string | undefined {
    if (!this.#allFound) return undefined
    return this.#columns
      .get(embed)!
      .map((name) => `${embed.table}.${quoteIdentifier(name)}`)
      .join(', ')
  }
}
