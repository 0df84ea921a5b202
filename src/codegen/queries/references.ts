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
  /** An array. With a `comparison`, the stretch is all of `IN (…)`. */
  | { readonly form: 'list'; readonly comparison: '= any' | '<> all' | undefined }
  | { readonly form: 'object'; readonly fields: Expansion['fields'] }
  /** An array of objects. The stretch starts at VALUES, or else follows IN. */
  | { readonly form: 'rows'; readonly fields: Expansion['fields']; readonly after: 'values' | 'in' }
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
  const isWholeList = tokens[index - 1]?.text === '(' && tokens[close + 1]?.text === ')'
  const list = isWholeList ? listAfterIn(tokens, index - 1, name, tokens[close + 1]!.end) : undefined
  return list ?? { form: 'list', comparison: undefined, name, start, end }
}

function writtenName(token: Token | undefined): string | undefined {
  if (token?.kind === 'word') return token.text
  if (token?.kind === 'quoted') return nameOf(token)
  return token?.text.startsWith("'") ? token.text.slice(1, -1).replaceAll("''", "'") : undefined
}

/** The list that starts at `index`, if IN or NOT IN is before it. */
function listAfterIn(
  tokens: readonly Token[],
  index: number,
  name: string,
  end: number,
): Reference | undefined {
  if (wordOf(tokens[index - 1]) !== 'in') return undefined
  const negated = wordOf(tokens[index - 2]) === 'not'
  const { start } = tokens[index - (negated ? 2 : 1)]!
  return { form: 'list', comparison: negated ? '<> all' : '= any', name, start, end }
}

/** pgtyped's `:name` and `:name!`. */
export function findColonReferences(
  file: SourceFile,
  tokens: readonly Token[],
  expansions: ReadonlyMap<string, Expansion>,
): References {
  const references: Reference[] = []
  let brackets = 0
  for (const [index, colon] of tokens.entries()) {
    if (colon.text === '[' || colon.text === ']') brackets += colon.text === '[' ? 1 : -1
    if (colon.text !== ':') continue
    const [before, word] = [tokens[index - 1], tokens[index + 1]]
    if (before?.text === '\\') {
      references.push({ form: 'colon', name: '', start: before.start, end: colon.end })
      continue
    }
    const isSlice = brackets > 0 && before?.end === colon.start && /[\w"\])]$/.test(before.text)
    if (word?.kind !== 'word' || word.start !== colon.end || isSlice) continue

    const required = file.text[word.end] === '!'
    const place = { name: word.text, start: colon.start, end: word.end + Number(required) }
    const expansion = expansions.get(word.text)
    if (!expansion) references.push({ ...place, form: 'value', presence: required ? 'required' : 'optional' })
    else if (!expansion.isArray) references.push({ ...place, form: 'object', fields: expansion.fields })
    else references.push(readSpread(file, tokens, index, place, expansion))
  }
  return { references, operators: [] }
}

function readSpread(
  file: SourceFile,
  tokens: readonly Token[],
  index: number,
  place: Pick<Reference, 'name' | 'start' | 'end'>,
  { fields }: Expansion,
): Reference {
  const { name, start, end } = place
  const before = wordOf(tokens[index - 1])
  if (fields.length === 0) {
    const list = listAfterIn(tokens, index, name, end)
    if (list) return list
    throw new Diagnostic(`the array :${name} can be spread only after IN`, {
      file,
      offset: start,
      hint: `Remove its @param line to pass it as one array, as in any(:${name}) or unnest(:${name}::text[]).`,
    })
  }
  if (before === 'in') return { ...place, form: 'rows', fields, after: 'in' }
  if (before === 'values' && tokens.find((token) => token.start >= end)?.text !== ',') {
    return { ...place, start: tokens[index - 1]!.start, form: 'rows', fields, after: 'values' }
  }
  throw new Diagnostic(`the objects of :${name} can be spread only as all of a VALUES list, or after IN`, {
    file,
    offset: start,
    hint: `Write VALUES :${name}, and join any other rows to it with UNION ALL.`,
  })
}
