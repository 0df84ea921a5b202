import { type Token, tokenize } from '../../sql/lexer.js'
import { analyze } from '../../sql/statement-traits.js'
import { splitStatements } from '../../sql/statements.js'
import { collecting, Diagnostic } from '../files/diagnostic.js'
import type { SourceFile } from '../files/source-file.js'
import { declaredNames, nameFault } from './query-names.js'
import { type QueryText, toQueryText } from './query-text.js'

const KINDS = ['one', 'maybeOne', 'many', 'exec'] as const

/** One annotated statement. */
export interface Query extends QueryText {
  readonly file: SourceFile
  readonly name: string
  readonly kind: (typeof KINDS)[number]
  readonly kindOffset: number
  /** The lines of the comments around the annotation. */
  readonly comment: readonly string[]
  /** The arguments that may be null, as `name` or `$n`, each with its place in the file. */
  readonly nullable: ReadonlyMap<string, number>
}

/** An annotation, the comments just above it, and all that follows up to the next. */
interface Section {
  readonly annotation: Token
  readonly above: Token[]
  readonly below: Token[]
}

const STARTS_ANNOTATION = /^--+\s*name\s*:/i
const ANNOTATION = /^--+\s*name\s*:\s*([^\s:]+)\s*:\s*(\w+)\s*$/di
const NULLABLE = /^--+\s*nullable\s*:/i
const EXAMPLE = 'Write a line such as `-- name: booksByAuthor :many` above each query.'

/** The file's sound queries. Each of the others adds to `diagnostics`. */
export async function parseQueryFile(file: SourceFile, diagnostics: Diagnostic[]): Promise<Query[]> {
  const { preamble, sections } = splitSections(file)
  const stray = preamble.find((token) => token.kind !== 'comment' && token.text !== ';')
  if (stray) {
    diagnostics.push(
      new Diagnostic('this statement has no name', { file, offset: stray.start, hint: EXAMPLE }),
    )
  }
  const queries: Query[] = []
  const declared = new Map<string, Token>()
  for (const section of sections) {
    const query = await collecting(diagnostics, () => parseSection(file, section))
    if (!query) continue
    const names = Object.values(declaredNames(query.name))
    const clash = names.find((name) => declared.has(name))
    if (clash) {
      const line = file.text.slice(0, declared.get(clash)!.start).split('\n').length
      const message = `duplicate query name: the query at line ${line} also declares ${clash}`
      diagnostics.push(new Diagnostic(message, { file, offset: section.annotation.start }))
    } else for (const name of names) declared.set(name, section.annotation)
    queries.push(query)
  }
  return queries
}

export function hasAnnotation(file: SourceFile): boolean {
  return [...tokenize(file.text)].some(({ text }) => ANNOTATION.test(text))
}

function splitSections({ text }: SourceFile): { preamble: Token[]; sections: Section[] } {
  const preamble: Token[] = []
  const sections: Section[] = []
  let current = preamble
  let betweenStatements = true
  for (const token of tokenize(text)) {
    // Within a query, `-- name: the author's` is only a comment. Between queries it is a mistake to report.
    if (ANNOTATION.test(token.text) || (betweenStatements && STARTS_ANNOTATION.test(token.text))) {
      const above = takeCommentsAbove(text, current, token)
      current = []
      sections.push({ annotation: token, above, below: current })
      betweenStatements = false
    } else {
      current.push(token)
      if (token.kind !== 'comment') betweenStatements = token.text === ';'
    }
  }
  return { preamble, sections }
}

/** Removes from the end of `tokens` the comments on lines of their own that lead up to the annotation. */
function takeCommentsAbove(text: string, tokens: Token[], annotation: Token): Token[] {
  const above: Token[] = []
  for (let next = annotation; tokens.at(-1)?.kind === 'comment'; above.push(next)) {
    const { start, end } = tokens.at(-1)!
    const lineStart = text.lastIndexOf('\n', start) + 1
    if (text.slice(lineStart, start).trim() !== '' || /\n\s*\n/.test(text.slice(end, next.start))) break
    next = tokens.pop()!
  }
  return above.reverse()
}

function parseSection(file: SourceFile, { annotation, above, below }: Section): Query {
  const fault = (message: string, offset: number, hint?: string) =>
    new Diagnostic(message, { file, offset, hint })
  const match = ANNOTATION.exec(annotation.text)
  if (!match) throw fault('an annotation needs a name and a kind', annotation.start, EXAMPLE)
  const name = match[1]!
  const badName = nameFault(name)
  if (badName) throw fault(badName, annotation.start + match.indices![1]![0])
  const kindOffset = annotation.start + annotation.text.lastIndexOf(':')
  const kind = KINDS.find((known) => known.toLowerCase() === match[2]!.toLowerCase())
  if (!kind) throw fault(`:${match[2]} is not a kind; there are :${KINDS.join(', :')}`, kindOffset)

  const [statement, another] = splitStatements(below)
  if (!statement) throw fault(`${name} has no statement`, annotation.start)
  if (another) throw fault(`${name} has more than one statement`, another[0]!.start, EXAMPLE)
  // A block comment stays with the statement, since it may be a planner hint.
  const first = below.findIndex((token) => token.text.startsWith('/*') || token === statement[0])
  const text = toQueryText(file, below[first]!.start, statement.at(-1)!.end)
  if (analyze(text.sql).copy) {
    throw fault(
      'COPY with the client is not a query',
      statement[0]!.start,
      'Use copyIn, copyOut or copyFrom.',
    )
  }

  const comments = [...above, ...below.slice(0, first).filter((token) => token.kind === 'comment')]
  const nullable = new Map<string, number>()
  for (const { text, start } of comments) {
    const listStart = NULLABLE.exec(text)?.[0].length
    if (listStart === undefined) continue
    for (const word of text.slice(listStart).matchAll(/[^\s,@]+/g)) {
      nullable.set(word[0], start + listStart + word.index)
    }
  }
  const comment = comments.filter(({ text }) => !NULLABLE.test(text)).flatMap(commentLines)
  return { ...text, file, name, kind, kindOffset, comment, nullable }
}

function commentLines({ text }: Token): string[] {
  if (text.startsWith('--')) return [text.replace(/^--+ ?/, '').trimEnd()]
  const lines = text.slice(2, -2).split('\n')
  return lines.map((line) => line.replace(/^\s*\*? ?/, '').trimEnd())
}
