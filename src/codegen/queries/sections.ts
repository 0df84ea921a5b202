import { type Token, tokenize } from '../../sql/lexer.js'
import { annotationForm } from './annotation.js'

/** An annotation, the comments just above it, and all that follows up to the next. */
export interface Section {
  readonly annotation: Token
  readonly above: Token[]
  readonly below: Token[]
}

/**
 * Cuts a file at its annotations. In a file that is also a schema, a line that only starts like an annotation
 * is a comment, since pg_dump writes `-- Name: book; Type: TABLE`.
 */
export function splitSections(text: string, isSchema: boolean): { preamble: Token[]; sections: Section[] } {
  const tokens = [...tokenize(text)]
  const preamble: Token[] = []
  const sections: Section[] = []
  let current = preamble
  let place: 'between' | 'named' | 'within' = 'between'
  // Beside a `-- name:` line, a block is that query's comment.
  const isBlockAnnotation = (token: Token, index: number) =>
    (place === 'between' ||
      (place === 'within' && startsLine(text, token) && startsCommand(tokens, index))) &&
    !commentsAfter(tokens, index).some((next) => annotationForm(next) === 'line')
  const isAnnotation = (token: Token, index: number) => {
    switch (annotationForm(token)) {
      case 'line':
        return true
      // Within a query, `-- name: the author's` is only a comment. Between queries it is a mistake to report.
      case 'malformed':
        return place === 'between' && !isSchema
      case 'block':
        return isBlockAnnotation(token, index)
      // A migration's heading can have an `@name` too.
      case 'tags':
        return isBlockAnnotation(token, index) && (!isSchema || startsCommand(tokens, index))
      default:
        return false
    }
  }
  for (const [index, token] of tokens.entries()) {
    if (isAnnotation(token, index)) {
      const above = takeCommentsAbove(text, current, token)
      current = []
      sections.push({ annotation: token, above, below: current })
      place = 'named'
    } else {
      current.push(token)
      if (token.kind !== 'comment') place = token.text === ';' ? 'between' : 'within'
    }
  }
  return { preamble, sections }
}

export function startsLine(text: string, { start }: Token): boolean {
  return text.slice(text.lastIndexOf('\n', start) + 1, start).trim() === ''
}

function commentsAfter(tokens: readonly Token[], index: number): Token[] {
  let end = index + 1
  while (tokens[end]?.kind === 'comment') end++
  return tokens.slice(index + 1, end)
}

function startsCommand(tokens: readonly Token[], index: number): boolean {
  const next = tokens[index + 1 + commentsAfter(tokens, index).length]
  return /^(?:select|insert|update|delete|merge|with|values|table|call|truncate)$/i.test(next?.text ?? '')
}

/** Removes from the end of `tokens` the comments on lines of their own that lead up to the annotation. */
function takeCommentsAbove(text: string, tokens: Token[], annotation: Token): Token[] {
  const above: Token[] = []
  for (let next = annotation; tokens.at(-1)?.kind === 'comment'; above.push(next)) {
    const last = tokens.at(-1)!
    if (!startsLine(text, last) || /\n\s*\n/.test(text.slice(last.end, next.start))) break
    next = tokens.pop()!
  }
  return above.reverse()
}
