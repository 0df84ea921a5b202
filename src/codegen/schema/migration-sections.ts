// The comments by which migration tools divide one file.
import { type Token, tokenize } from '../../sql/lexer.js'

const MARKERS = {
  goose: /^--\s*\+goose\s+(up|down)\b/i,
  'sql-migrate': /^--\s*\+migrate\s+(up|down)\b/i,
  dbmate: /^--\s*migrate:(up|down)(?:\s|$)/i,
  'node-pg-migrate': /^--[\s-]*(up|down)\s+migration/i,
  tern: /^---- create above \/ (drop) below ----/,
}

export type MarkingTool = keyof typeof MARKERS

/** Each of these ends a statement, whether or not a semicolon has. */
const BREAK = /^--(?:> statement-breakpoint|\s*\+(?:goose|migrate)\s+StatementEnd\b)/i
/** pg_dump frames its output with two commands that mean something only to psql. */
const RESTRICT = /^[ \t]*\\(?:un)?restrict[ \t]+\w+[ \t]*$/gm

/** The tokens that migrating up runs, and the tool whose markers said so. */
export function upSection(source: string): { tokens: Token[]; tool: MarkingTool | undefined } {
  const text = source.replace(RESTRICT, (line) => ' '.repeat(line.length))
  const tokens: Token[] = []
  let tool: MarkingTool | undefined
  let isUp = true
  const hasUpMigration = /^\s*--[\s-]*up\s+migration/im.test(text)
  for (const token of tokenize(text)) {
    const marker = token.kind === 'comment' ? markerOf(text, token, hasUpMigration) : undefined
    if (marker) {
      tool = marker.tool
      isUp = marker.isUp
    }
    if (marker || (token.kind === 'comment' && BREAK.test(token.text))) {
      tokens.push({ ...token, kind: 'punctuation', text: ';' })
    } else if (isUp) tokens.push(token)
  }
  return { tokens, tool }
}

function markerOf(text: string, comment: Token, hasUpMigration: boolean) {
  for (const [tool, pattern] of Object.entries(MARKERS) as [MarkingTool, RegExp][]) {
    const match = pattern.exec(comment.text)
    if (!match || text.slice(text.lastIndexOf('\n', comment.start) + 1, comment.start).trim() !== '') continue
    // Alone, "-- Down migration is not needed" is a remark.
    const isRemark =
      tool === 'node-pg-migrate' && !hasUpMigration && /\w/.test(comment.text.slice(match[0].length))
    if (!isRemark) return { tool, isUp: match[1]!.toLowerCase() === 'up' }
  }
  return undefined
}
