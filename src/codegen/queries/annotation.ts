import type { Token } from '../../sql/lexer.js'
import { Diagnostic } from '../files/diagnostic.js'
import type { SourceFile } from '../files/source-file.js'
import { findKind, KINDS, type Kind } from './query-kinds.js'
import { nameFault } from './query-names.js'

/** What a pgtyped `@param` tag makes of an argument. */
export interface Expansion {
  readonly isArray: boolean
  /** Empty for an array of plain values. */
  readonly fields: readonly { readonly name: string; readonly required: boolean }[]
}

/** The comment that names a query. */
export interface Annotation {
  readonly name: string
  /** pgtyped has no kinds: the statement decides. */
  readonly kind: Kind | undefined
  readonly kindOffset: number
  /** Only for pgtyped's form, whose arguments are written `:name`. */
  readonly expansions: ReadonlyMap<string, Expansion> | undefined
  /** What else the comment says. */
  readonly prose: string
}

export const EXAMPLE = 'Write a line such as `-- name: booksByAuthor :many` above each query.'

const INSTEAD_OF_KIND = new Map([
  ['execlastid', 'PostgreSQL has no last id. Add RETURNING id, and make the query :value.'],
  ['iter', "Make the query :many, and pass its function's query() to stream."],
])

const STARTS_LINE = /^--+\s*name\s*:/i
const NAME_AND_KIND = /^--+\s*name\s*:\s*[^\s:]+\s*:\s*\w+\s*/i
// pggen allows settings such as `proto-type=x` after the kind.
const LINE = /^--+\s*name\s*:\s*([^\s:]+)\s*:\s*(\w+)(?:\s+[\w-]+=\S+)*\s*$/di
const BLOCK = /^\/\*+\s*name\s*:\s*([^\s:]+)\s*:\s*(\w+)\s*\*\/$/di
const NAME_TAG = /(?<=^\/\*+\s*|\n[\s*]*)@name\s+([^\s*]+)/d
const PARAM_TAG = /@param\s+(\w+)\s*->\s*(\((?:[^()]|\([^()]*\))*\))?/g
const FIELDS = String.raw`\((\w+!?(?:,\w+!?)*),?\)`
const EXPANSION = new RegExp(String.raw`^(?:\(\.\.\.\)|${FIELDS}|\(${FIELDS}\.\.\.\))$`)

/** Which form of annotation a token has. `malformed` is a line that only starts as one. */
export function annotationForm({ kind, text }: Token): 'line' | 'block' | 'tags' | 'malformed' | undefined {
  if (kind !== 'comment') return undefined
  if (LINE.test(text)) return 'line'
  if (BLOCK.test(text)) return 'block'
  if (STARTS_LINE.test(text)) return 'malformed'
  return text.includes('@name') && NAME_TAG.test(text) ? 'tags' : undefined
}

export function parseAnnotation(file: SourceFile, token: Token): Annotation {
  const fault = (message: string, index: number, hint?: string) =>
    new Diagnostic(message, { file, offset: token.start + index, hint })
  const { text } = token
  const match = LINE.exec(text) ?? BLOCK.exec(text) ?? NAME_TAG.exec(text)
  if (!match) {
    const rest = NAME_AND_KIND.exec(text)?.[0].length
    if (!rest) throw fault('an annotation needs a name and a kind', 0, EXAMPLE)
    throw fault('an annotation ends with its kind', rest, 'Move the rest to a comment line of its own.')
  }
  const name = match[1]!
  const badName = nameFault(name)
  if (badName) throw fault(badName, match.indices![1]![0])

  const kindName = match[2]
  if (kindName === undefined) {
    const expansions = new Map<string, Expansion>()
    for (const tag of text.matchAll(PARAM_TAG)) {
      const expansion = parseExpansion(tag[2] ?? '')
      const hint = 'Write (...) for an array, (a, b) for an object, or ((a, b)...) for an array of objects.'
      if (!expansion) throw fault(`the expansion of ${tag[1]} is not valid`, tag.index, hint)
      expansions.set(tag[1]!, expansion)
    }
    const prose = text.replace(NAME_TAG, '').replace(PARAM_TAG, '')
    return { name, kind: undefined, kindOffset: token.start, expansions, prose }
  }

  const kindIndex = text.lastIndexOf(':', match.indices![2]![0])
  const kind = findKind(kindName)
  if (!kind) {
    const hint =
      INSTEAD_OF_KIND.get(kindName.toLowerCase()) ??
      `There are :${KINDS.map((known) => known.name).join(', :')}.`
    throw fault(`:${kindName} is not a kind`, kindIndex, hint)
  }
  return { name, kind, kindOffset: token.start + kindIndex, expansions: undefined, prose: '' }
}

function parseExpansion(text: string): Expansion | undefined {
  const match = EXPANSION.exec(text.replace(/\s+/g, ''))
  if (!match) return undefined
  const fields = (match[1] ?? match[2])?.split(',') ?? []
  return {
    isArray: match[1] === undefined,
    fields: fields.map((field) => ({ name: field.replace('!', ''), required: field.endsWith('!') })),
  }
}
