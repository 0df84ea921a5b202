import { nameOf, type Token, tokenize, wordOf } from '../../sql/lexer.js'

/** What an INSERT of nothing but arguments is to COPY. */
export interface CopyTarget {
  readonly table: readonly string[]
  readonly columns: readonly string[]
  /** For each column, the number of its parameter. */
  readonly parameters: readonly number[]
}

/** Reads `INSERT INTO table (columns) VALUES (parameters)`. COPY can do nothing else. */
export function copyTargetOf(sql: string): CopyTarget | undefined {
  const tokens = [...tokenize(sql)].filter(({ kind }) => kind !== 'comment')
  let at = 0
  const skip = (text: string) => (wordOf(tokens[at]) || tokens[at]?.text) === text && ++at > 0
  const separated = (separator: string): (Token | undefined)[] => {
    const items = [tokens[at++]]
    while (skip(separator)) items.push(tokens[at++])
    return items
  }
  if (!skip('insert') || !skip('into')) return undefined
  const table = separated('.').map(nameOf)
  if (!skip('(')) return undefined
  const columns = separated(',').map(nameOf)
  if (!skip(')') || !skip('values') || !skip('(')) return undefined
  const values = separated(',')
  if (!skip(')') || at < tokens.length || values.some((value) => value?.kind !== 'parameter'))
    return undefined
  return { table, columns, parameters: values.map((value) => Number(value!.text.slice(1))) }
}
