// The places in a statement that stand for an argument, in each tool's syntax.
import { nameOf, type Token, wordOf } from '../../sql/lexer.js'
import { findNamedReferences, type NamedReference } from '../../sql/named-references.js'
import { Diagnostic } from '../files/diagnostic.js'
import type { SourceFile } from '../files/source-file.js'
import type { Expansion } from './annotation.js'

/** `nullable` may be null, and `optional` may also be left out. */
export type Presence = 'required' | 'nullable' | 'optional'

/** A stretch of the file that the server does not get as it is. */
export type Reference = { readonly start: number; readonly end: number; readonly name: string } & (
  | { readonly form: 'value'; readonly presence: Presence }
  /** An array. With a `comparison`, the stretch is all of `IN (…)`, and so has any `cast` in it. */
  | { readonly form: 'list'; readonly comparison: '= any' | '<> all' | undefined; readonly cast?: string }
  | { readonly form: 'object'; readonly fields: Expansion['fields'] }
  /** An array of objects. The stretch starts at VALUES, follows IN, or starts at the comma after written rows. */
  | { readonly form: 'rows'; readonly fields: Expansion['fields']; readonly after: 'values' | 'in' | 'rows' }
  /** The VALUES of a list that has written rows, and then the array of objects `name`. */
  | { readonly form: 'writtenRows'; readonly fields: Expansion['fields'] }
  /** A table's columns, as the row's field `name`. */
  | { readonly form: 'embed'; readonly table: string }
  /** pgtyped's `\:`. */
  | { readonly form: 'colon' }
)

export interface References {
  /** In the order of the file. */
  readonly references: readonly Reference[]
  /** Each `<@name` and the like that was taken as an operator. */
  readonly operators: readonly NamedReference[]
}

const MACROS = new Set(['sqlc.arg', 'sqlc.narg', 'sqlc.slice', 'sqlc.embed', 'pggen.arg'])
const ARRAY_CAST = /^\s*::[\w\s."]+(?:\([\d\s,]+\)[\w\s]*)?\[\s*\]/

/** `@name`, and the macros of sqlc and pggen. */
export function findReferences(file: SourceFile, tokens: readonly Token[]): References {
  const { start } = tokens[0]!
  const named = findNamedReferences(file.text.slice(start, tokens.at(-1)!.end)).references.map((each) => ({
    ...each,
    start: start + each.start,
    end: start + each.end,
  }))
  // No values are given here, so `a<@b` is an argument when the statement has a plain `@b` too.
  const certain = new Set(named.filter(({ ambiguous }) => !ambiguous).map(({ name }) => name))
  const macros = tokens.flatMap((_, index) => readMacro(file, tokens, index) ?? [])
  const isInMacro = ({ start, end }: NamedReference) =>
    macros.some((macro) => start < macro.end && end > macro.start)
  const plain = named.filter((each) => !isInMacro(each))
  const values = plain
    .filter(({ name }) => certain.has(name))
    .map(({ name, start, end }): Reference => ({ name, start, end, form: 'value', presence: 'required' }))
  return {
    references: [...values, ...macros].sort((a, b) => a.start - b.start),
    operators: plain.filter(({ name }) => !certain.has(name)),
  }
}

function readMacro(file: SourceFile, tokens: readonly Token[], index: number): Reference | undefined {
  const macro = `${wordOf(tokens[index])}.${wordOf(tokens[index + 2])}`
  if (!MACROS.has(macro) || tokens[index + 1]!.text !== '.' || tokens[index + 3]?.text !== '(')
    return undefined
  const { start } = tokens[index]!
  let close = index + 5
  if (macro === 'sqlc.embed') while (tokens[close]?.text === '.') close += 2
  const name = writtenName(tokens[close - 1])
  if (!name || tokens[close]?.text !== ')') {
    const hint = `Write ${macro}(${macro === 'sqlc.embed' ? 'table' : "'name'"}).`
    throw new Diagnostic(`${macro} takes one name`, { file, offset: start, hint })
  }
  const { end } = tokens[close]!

  if (macro === 'sqlc.embed') {
    const table = file.text.slice(tokens[index + 4]!.start, tokens[close - 1]!.end)
    const alias = wordOf(tokens[close + 1]) === 'as' ? tokens[close + 2] : undefined
    return {
      form: 'embed',
      table,
      name: nameOf(alias ?? tokens[close - 1]) || name,
      start,
      end: alias?.end ?? end,
    }
  }
  if (macro !== 'sqlc.slice') {
    return { form: 'value', presence: macro === 'sqlc.narg' ? 'nullable' : 'required', name, start, end }
  }
  const cast = ARRAY_CAST.exec(file.text.slice(end))?.[0] ?? ''
  const next = tokens.find((token) => token.start >= end + cast.length)
  const isWholeList = tokens[index - 1]?.text === '(' && next?.text === ')'
  const list = isWholeList ? listAfterIn(tokens, index - 1, name, next.end) : undefined
  return list ? { ...list, cast } : { form: 'list', comparison: undefined, name, start, end }
}

function writtenName(token: Token | undefined): string | undefined {
  if (token?.kind === 'word') return token.text
  if (token?.kind === 'quoted') return nameOf(token)
  return token?.text.startsWith("'") ? token.text.slice(1, -1).replaceAll("''", "'") : undefined
}

/** The list that starts at `index`, if IN or NOT IN is before it. */
export function listAfterIn(
  tokens: readonly Token[],
  index: number,
  name: string,
  end: number,
): Extract<Reference, { form: 'list' }> | undefined {
  if (wordOf(tokens[index - 1]) !== 'in') return undefined
  const negated = wordOf(tokens[index - 2]) === 'not'
  const { start } = tokens[index - (negated ? 2 : 1)]!
  return { form: 'list', comparison: negated ? '<> all' : '= any', name, start, end }
}
