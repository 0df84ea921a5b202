import type { Token } from '../../sql/lexer.js'
import { commandOf, splitStatements } from '../../sql/statements.js'
import { readSourceFile, type SourceFile } from '../files/source-file.js'
import { splitSections } from '../queries/sections.js'
import { isDownFile } from './migration-order.js'
import { upSection } from './migration-sections.js'

const DEFINITIONS = ['create', 'alter', 'drop', 'do', 'comment', 'grant']

export function hasQueries({ text }: SourceFile): boolean {
  return splitSections(text, true).sections.length > 0
}

/**
 * A shell turns `--schema migrations/*.sql queries/*.sql` into one run of files. This counts how many of those
 * after the first are schema too: up to the last migration or definition, before any with an annotation.
 */
export function countSchemaFiles(paths: readonly string[]): number {
  let count = 0
  for (const [index, path] of paths.entries()) {
    let file: SourceFile
    try {
      file = readSourceFile(path)
    } catch {
      break
    }
    if (hasQueries(file)) break
    const { tokens, tool } = upSection(file.text)
    const defines = Array.from(splitStatements(tokens), commandOf).some((command) =>
      DEFINITIONS.includes(command),
    )
    if (defines || tool || isDownFile(path) || /\.up\.sql$/i.test(path)) count = index + 1
  }
  return count
}

/** The statements that make the schema. A named one is a query, unless it creates or alters something. */
export function schemaStatements({ text }: SourceFile): Token[][] {
  const { sections } = splitSections(text, true)
  const annotations = new Set(sections.map(({ annotation }) => annotation.start))
  const named = new Set(sections.map(({ below }) => below.find(({ kind }) => kind !== 'comment')?.start))
  // A query needs no semicolon before the next one's annotation.
  const tokens = upSection(text).tokens.map(
    (token): Token => (annotations.has(token.start) ? { ...token, kind: 'punctuation', text: ';' } : token),
  )
  return [...splitStatements(tokens)].filter(
    (statement) => !named.has(statement[0]!.start) || ['create', 'alter'].includes(commandOf(statement)),
  )
}
