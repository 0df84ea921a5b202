import { type Token, wordOf } from '../../sql/lexer.js'
import { Diagnostic } from '../files/diagnostic.js'
import type { SourceFile } from '../files/source-file.js'
import type { Expansion } from './annotation.js'
import { listAfterIn, type Reference, type References } from './references.js'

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
    else references.push(...readSpread(file, tokens, index, place, expansion))
  }
  return { references: references.sort((a, b) => a.start - b.start), operators: [] }
}

function readSpread(
  file: SourceFile,
  tokens: readonly Token[],
  index: number,
  place: Pick<Reference, 'name' | 'start' | 'end'>,
  { fields }: Expansion,
): Reference[] {
  const { name } = place
  const fault = (message: string, hint: string) =>
    new Diagnostic(message, { file, offset: place.start, hint })
  const next = tokens.find((token) => token.start >= place.end)
  // A spread brings its own parentheses, but is also written `IN (:ids)`.
  const isEnclosed = tokens[index - 1]?.text === '(' && next?.text === ')'
  const [first, end] = isEnclosed ? [index - 1, next.end] : [index, place.end]
  if (fields.length === 0) {
    const list = listAfterIn(tokens, first, name, end)
    if (list) return [list]
    throw fault(
      `the array :${name} can be spread only after IN`,
      `Remove its @param line to pass it as one array, as in any(:${name}) or unnest(:${name}::text[]).`,
    )
  }
  if (wordOf(tokens[first - 1]) === 'in') {
    return [{ form: 'rows', after: 'in', name, fields, start: tokens[first]!.start, end }]
  }

  const values = valuesBefore(tokens, index)
  if (!values || next?.text === ',') {
    throw fault(
      `the objects of :${name} can be spread only at the end of a VALUES list, or after IN`,
      `Write VALUES :${name}, and join any other rows to it with UNION ALL.`,
    )
  }
  const before = tokens[index - 1]!
  const rows = { ...place, form: 'rows', fields, start: before.start } as const
  if (before === values) return [{ ...rows, after: 'values' }]
  return [
    { form: 'writtenRows', name, fields, start: values.start, end: values.end },
    { ...rows, after: 'rows' },
  ]
}

/** The VALUES of the list in which a row starts at `index`. */
function valuesBefore(tokens: readonly Token[], index: number): Token | undefined {
  let at = index - 1
  while (tokens[at]?.text === ',' && tokens[at - 1]?.text === ')') {
    at -= 2
    for (let depth = 1; depth > 0 && at >= 0; at--) {
      if (tokens[at]!.text === ')') depth++
      else if (tokens[at]!.text === '(') depth--
    }
  }
  return wordOf(tokens[at]) === 'values' ? tokens[at] : undefined
}
