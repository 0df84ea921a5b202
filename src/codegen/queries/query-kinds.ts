/** What a query's function does with one run of its statement. */
export type Answer = 'one' | 'maybeOne' | 'many' | 'result' | 'rowCount'

export interface Kind {
  readonly name: string
  readonly answer: Answer
  /** The statement has one column, and its value stands for the row. */
  readonly unwraps?: boolean
  /** The function takes many sets of arguments, and sends them in this way. */
  readonly bulk?: 'batch' | 'copy'
}

export const KINDS: readonly Kind[] = [
  { name: 'one', answer: 'one' },
  { name: 'maybeOne', answer: 'maybeOne' },
  { name: 'many', answer: 'many' },
  { name: 'value', answer: 'one', unwraps: true },
  { name: 'maybeValue', answer: 'maybeOne', unwraps: true },
  { name: 'values', answer: 'many', unwraps: true },
  { name: 'exec', answer: 'result' },
  { name: 'execResult', answer: 'result' },
  { name: 'execRows', answer: 'rowCount' },
  { name: 'batchOne', answer: 'one', bulk: 'batch' },
  { name: 'batchMany', answer: 'many', bulk: 'batch' },
  { name: 'batchExec', answer: 'result', bulk: 'batch' },
  { name: 'copyFrom', answer: 'rowCount', bulk: 'copy' },
]

export function findKind(name: string): Kind | undefined {
  return KINDS.find((kind) => kind.name.toLowerCase() === name.toLowerCase())
}

export function givesRows({ answer }: Kind): boolean {
  return answer !== 'result' && answer !== 'rowCount'
}
