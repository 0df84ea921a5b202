/** What a statement does and to which table, for tracing. */
export interface StatementLabel {
  readonly operation: string | undefined
  readonly table: string | undefined
  /** Drizzle's object for that table. */
  readonly source?: object
}

export const unlabelled: StatementLabel = { operation: undefined, table: undefined }

const isTable = Symbol.for('drizzle:IsDrizzleTable')
const originalName = Symbol.for('drizzle:OriginalName')
const schemaName = Symbol.for('drizzle:Schema')
const viewConfig = Symbol.for('drizzle:ViewBaseConfig')

interface Source {
  [isTable]?: true
  [originalName]: string
  [schemaName]?: string
  [viewConfig]?: { originalName: string; schema: string | undefined }
}

/** Names a table or a view as the server knows it, not by its alias. A subquery has no name. */
export function labelOf(operation: string, source: unknown): StatementLabel {
  const table = source as Source
  if (table[isTable])
    return { operation, table: qualified(table[schemaName], table[originalName]), source: table }
  // A subquery is a proxy that throws when its view config is read.
  const view = viewConfig in table ? table[viewConfig] : undefined
  return { operation, table: view && qualified(view.schema, view.originalName) }
}

function qualified(schema: string | undefined, name: string): string {
  return schema === undefined ? name : `${schema}.${name}`
}

/**
 * Carries a label from the dialect, which sees a builder's table, to the session, which sees only its
 * text. A builder builds, renders and prepares in one synchronous run, and its outermost statement is
 * the last to be built, so one slot is enough.
 */
export class LabelRelay {
  #subject: object | undefined
  #label = unlabelled

  /** Labels `subject`, which is a built statement or its rendered query, and returns it. */
  attach<Subject extends object>(subject: Subject, label: StatementLabel): Subject {
    this.#subject = subject
    this.#label = label
    return subject
  }

  take(subject: object): StatementLabel {
    const label = subject === this.#subject ? this.#label : unlabelled
    this.#subject = undefined
    return label
  }
}
