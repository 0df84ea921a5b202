import { type Token, tokenize, wordOf } from './lexer.js'

/**
 * Groups tokens into non-empty statements, without comments or the closing semicolons.
 * A semicolon in parentheses (CREATE RULE) or in a `BEGIN ATOMIC … END` body ends nothing.
 */
export function* splitStatements(tokens: Iterable<Token>): Generator<Token[], void> {
  let statement: Token[] = []
  let depth = 0
  /** In a routine's body: the index at which its current statement starts. */
  let bodyStatement: number | undefined
  for (const token of tokens) {
    if (token.kind === 'comment') continue
    if (token.text === '(') depth++
    else if (token.text === ')') depth = Math.max(0, depth - 1)
    else if (depth === 0 && bodyStatement !== undefined) {
      // Only the body's own END can stand where a statement starts; that of a CASE cannot.
      if (token.text === ';') bodyStatement = statement.length + 1
      else if (bodyStatement === statement.length && wordOf(token) === 'end') bodyStatement = undefined
    } else if (depth === 0 && token.text === ';') {
      if (statement.length > 0) yield statement
      statement = []
      continue
    } else if (depth === 0 && opensBody(statement, token)) bodyStatement = statement.length + 1
    statement.push(token)
  }
  if (statement.length > 0) yield statement
}

/**
 * The statements of a text, without the comments and semicolons between them.
 *
 * @example
 * const [first, second] = splitSql("select ';'; select 2")
 */
export function splitSql(text: string): string[] {
  return Array.from(splitStatements(tokenize(text)), (tokens) =>
    text.slice(tokens[0]!.start, tokens.at(-1)!.end),
  )
}

/** The statement's first word, looking past opening parentheses. */
export function commandOf(statement: readonly Token[]): string {
  return wordOf(statement.find((token) => token.text !== '('))
}

function opensBody(statement: readonly Token[], token: Token): boolean {
  if (wordOf(statement[0]) !== 'create' || wordOf(token) !== 'atomic') return false
  const object = wordOf(statement[wordOf(statement[1]) === 'or' ? 3 : 1])
  return wordOf(statement.at(-1)) === 'begin' && (object === 'function' || object === 'procedure')
}
