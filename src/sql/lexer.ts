export type TokenKind =
  /** A keyword or a bare identifier. */
  | 'word'
  /** `"…"` or `U&"…"`. */
  | 'quoted'
  /** A string constant of any form, with its prefix and its continuation lines. */
  | 'string'
  | 'number'
  /** `$1` */
  | 'parameter'
  /** A whole run of operator characters. */
  | 'operator'
  /** `::`, or any other single character. */
  | 'punctuation'
  | 'comment'
  /** A string, quoted identifier or block comment that is never closed. It is the last token. */
  | 'unterminated'

export interface Token {
  readonly kind: TokenKind
  readonly text: string
  readonly start: number
  readonly end: number
}

// Each repeats single characters only, so none backtracks far or grows a stack on long input.
const SPACE = /[ \t\n\r\f\v]*/y
const WORD = /[A-Za-z_\x80-\uffff][\w$\x80-\uffff]*/y
const NUMBER =
  /0x[\da-f_]+|0o[0-7_]+|0b[01_]+|(?:\d[\d_]*(?:\.(?!\.)(?:\d[\d_]*)?)?|\.\d[\d_]*)(?:e[+-]?\d[\d_]*)?/iy
const PARAMETER = /\$\d+/y
const DOLLAR_TAG = /\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$/y
const REST_OF_LINE = /[^\n\r]*/y
const COMMENT_EDGE = /\/\*|\*\//g
const QUOTE_OR_BACKSLASH = /['\\]/g
const OPERATOR_CHARACTERS = '~!@#^&|`?+-*/%<>='

const NEVER = -1

/**
 * Splits text where PostgreSQL's own scanner does, in linear time. It never throws, and skips only white space.
 * `backslashEscapes` reads plain strings as a server does with `standard_conforming_strings` off.
 */
export function* tokenize(sql: string, backslashEscapes = false): Generator<Token, void> {
  for (let start = matchEnd(SPACE, sql, 0); start < sql.length; ) {
    const [kind, end] = scan(sql, start, backslashEscapes)
    if (end === NEVER) {
      yield { kind: 'unterminated', text: sql.slice(start), start, end: sql.length }
      return
    }
    yield { kind, text: sql.slice(start, end), start, end }
    start = matchEnd(SPACE, sql, end)
  }
}

/** A word as the server folds it, which is in ASCII only. Empty for any other token. */
export function wordOf(token: Token | undefined): string {
  if (token?.kind !== 'word') return ''
  return /[\x80-\uffff]/.test(token.text)
    ? token.text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())
    : token.text.toLowerCase()
}

/** The identifier that a word or a quoted token stands for. Empty for any other token. */
export function nameOf(token: Token | undefined): string {
  if (token?.kind !== 'quoted') return wordOf(token)
  return token.text.slice(token.text.indexOf('"') + 1, -1).replaceAll('""', '"')
}

/** Whether this character would fuse with a word, a number or a parameter beside it. */
export function isWordCharacter(character: string | undefined): boolean {
  return character !== undefined && /[\w$\x80-\uffff]/.test(character)
}

function scan(sql: string, start: number, backslashEscapes: boolean): [TokenKind, end: number] {
  const first = sql[start]!
  const second = sql[start + 1]
  if (first === "'") return ['string', stringEnd(sql, start, backslashEscapes)]
  if (first === '"') return ['quoted', quotedEnd(sql, start, '"')]
  if (second === "'" && 'eEnNbBxX'.includes(first)) {
    return ['string', stringEnd(sql, start + 1, (backslashEscapes ? 'eEnN' : 'eE').includes(first))]
  }
  if (second === '&' && (first === 'u' || first === 'U')) {
    if (sql[start + 2] === "'") return ['string', stringEnd(sql, start + 2, false)]
    if (sql[start + 2] === '"') return ['quoted', quotedEnd(sql, start + 2, '"')]
  }
  if (first === '-' && second === '-') return ['comment', matchEnd(REST_OF_LINE, sql, start)]
  if (first === '/' && second === '*') return ['comment', blockCommentEnd(sql, start)]
  if (first === ':' && second === ':') return ['punctuation', start + 2]
  if (OPERATOR_CHARACTERS.includes(first)) return ['operator', operatorEnd(sql, start)]

  let end = matchEnd(WORD, sql, start)
  if (end !== NEVER) return ['word', end]
  end = matchEnd(first === '$' ? PARAMETER : NUMBER, sql, start)
  if (end !== NEVER) return [first === '$' ? 'parameter' : 'number', end]
  end = matchEnd(DOLLAR_TAG, sql, start)
  if (end === NEVER) return ['punctuation', start + 1]
  const close = sql.indexOf(sql.slice(start, end), end)
  return ['string', close < 0 ? NEVER : close + end - start]
}

function matchEnd(pattern: RegExp, sql: string, from: number): number {
  pattern.lastIndex = from
  return pattern.test(sql) ? pattern.lastIndex : NEVER
}

function operatorEnd(sql: string, start: number): number {
  let end = start + 1
  while (end < sql.length && OPERATOR_CHARACTERS.includes(sql[end]!)) {
    if (sql.startsWith('--', end) || sql.startsWith('/*', end)) break
    end++
  }
  return end
}

function blockCommentEnd(sql: string, start: number): number {
  let end = start + 2
  for (let depth = 1; depth > 0 && end !== NEVER; ) {
    end = matchEnd(COMMENT_EDGE, sql, end)
    depth += sql[end - 1] === '*' ? 1 : -1
  }
  return end
}

function quotedEnd(sql: string, open: number, quote: string): number {
  let close = sql.indexOf(quote, open + 1)
  while (close >= 0 && sql[close + 1] === quote) close = sql.indexOf(quote, close + 2)
  return close < 0 ? NEVER : close + 1
}

function escapedEnd(sql: string, open: number): number {
  let end = matchEnd(QUOTE_OR_BACKSLASH, sql, open + 1)
  while (end !== NEVER && (sql[end - 1] === '\\' || sql[end] === "'")) {
    end = matchEnd(QUOTE_OR_BACKSLASH, sql, end + 1)
  }
  return end
}

/** A string goes on, under the same rules for escapes, if another follows it on a later line. */
function stringEnd(sql: string, open: number, escapes: boolean): number {
  for (let next = open; ; ) {
    const end = escapes ? escapedEnd(sql, next) : quotedEnd(sql, next, "'")
    if (end === NEVER) return NEVER
    next = matchEnd(SPACE, sql, end)
    while (sql.startsWith('--', next)) next = matchEnd(SPACE, sql, matchEnd(REST_OF_LINE, sql, next))
    if (sql[next] !== "'" || !/[\n\r]/.test(sql.slice(end, next))) return end
  }
}
