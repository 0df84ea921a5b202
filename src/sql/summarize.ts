import { type Token, tokenize, wordOf } from './lexer.js'
import { splitStatements } from './statements.js'
import { tableAt, tablesNamedIn } from './table-names.js'
import { TextCache } from './text-cache.js'

export interface SqlSummary {
  /** The command, such as `SELECT`. For WITH, that of the main statement. */
  operation?: string
  /** The table that the command writes, or the first that it reads, as `table` or `schema.table`. */
  table?: string
  /** Present when the text reads or writes more than one table, as a join does. */
  severalTables?: true
  /** The text with `?` for each literal, and without comments. */
  maskedText: string
}

const AFTER_WITH = new Set(['select', 'insert', 'update', 'delete', 'merge', 'values', 'table'])

/** The word after which each command names its table. */
const TABLE_FOLLOWS = new Map([
  ['select', 'from'],
  ['delete', 'from'],
  ['insert', 'into'],
  ['merge', 'into'],
  ['update', 'update'],
  ['table', 'table'],
  ['copy', 'copy'],
  ['truncate', 'truncate'],
])

/**
 * What a tracer may record of a query without recording its values. Of several statements, `operation`
 * and `table` are given only where all agree. Texts in recent use are read only once.
 *
 * @example
 * summarizeSql("select id from book where title = 'Emma'")
 * // { operation: 'SELECT', table: 'book', maskedText: 'select id from book where title = ?' }
 */
export function summarizeSql(sql: string): SqlSummary {
  return { ...summaries.get(sql) }
}

const summaries = new TextCache(summarize)

function summarize(sql: string): SqlSummary {
  const tokens = trustedTokens(sql)
  const statements = Array.from(splitStatements(tokens))
  const [first, ...others] = statements.map(targetOf)
  const summary: SqlSummary = { maskedText: mask(sql, tokens) }
  for (const key of ['operation', 'table'] as const) {
    if (first?.[key] && others.every((other) => other[key] === first[key])) summary[key] = first[key]
  }
  if (new Set(statements.flatMap(tablesNamedIn)).size > 1) summary.severalTables = true
  return summary
}

/**
 * Where `'a\'` ends depends on `standard_conforming_strings`, and a wrong guess would show a string's
 * inside as SQL. If both readings are well-formed, nothing after that string is trusted.
 */
function trustedTokens(sql: string): Token[] {
  const standard = [...tokenize(sql)]
  if (!sql.includes("\\'")) return standard
  const escaped = [...tokenize(sql, true)]
  const fork = standard.findIndex((token, index) => token.end !== escaped[index]?.end)
  if (fork < 0) return standard
  const closed = [standard, escaped].filter((tokens) => tokens.at(-1)?.kind !== 'unterminated')
  return closed.length === 1 ? closed[0]! : standard.slice(0, fork + 1)
}

function mask(sql: string, tokens: readonly Token[]): string {
  let text = ''
  let end = 0
  for (const [index, token] of tokens.entries()) {
    text += sql.slice(end, token.start)
    end = token.end
    if (token.kind !== 'comment') text += isLiteral(tokens, index) ? '?' : token.text
    else if (/^\S\S$/.test(`${sql[token.start - 1] ?? ''}${sql[end] ?? ''}`)) text += ' '
  }
  return text.trim()
}

function isLiteral(tokens: readonly Token[], index: number): boolean {
  const token = tokens[index]!
  if (token.kind === 'string' || token.kind === 'number' || token.kind === 'unterminated') return true
  const word = wordOf(token)
  if (word !== 'true' && word !== 'false') return false
  return wordOf(tokens[index - (wordOf(tokens[index - 1]) === 'not' ? 2 : 1)]) !== 'is'
}

function targetOf(statement: readonly Token[]): { operation: string; table: string } {
  const words = outermostWords(statement)
  const start = words[0]?.word === 'with' ? words.findIndex(({ word }) => AFTER_WITH.has(word)) : 0
  const command = words[start]?.word ?? words[0]?.word ?? ''
  const marker = words.find(
    ({ word }, at) => at >= start && word === TABLE_FOLLOWS.get(command) && !isDistinctFrom(words, at),
  )
  return {
    operation: command.toUpperCase(),
    table: marker ? tableAt(statement, marker.index + 1, command === 'select') : '',
  }
}

function isDistinctFrom(words: readonly { word: string }[], at: number): boolean {
  return words[at - 1]?.word === 'distinct' && ['is', 'not'].includes(words[at - 2]?.word ?? '')
}

/** The words at the depth of the statement's first, leaving out those that are mere names. */
function outermostWords(statement: readonly Token[]): { word: string; index: number }[] {
  const words: { word: string; index: number }[] = []
  let depth = 0
  for (const [index, token] of statement.entries()) {
    if (token.text === '(' && words.length > 0) depth++
    if (token.text === ')' && --depth < 0) break
    const previous = statement[index - 1]
    if (depth > 0 || token.kind !== 'word' || previous?.text === '.' || wordOf(previous) === 'as') continue
    words.push({ word: wordOf(token), index })
  }
  return words
}
