import type { Connection } from '../../client/queryable.js'
import { DatabaseError } from '../../errors.js'
import { type Token, tokenize } from '../../sql/lexer.js'
import { analyze } from '../../sql/statement-traits.js'
import { commandOf, splitStatements } from '../../sql/statements.js'
import { Diagnostic, errorIndex } from '../files/diagnostic.js'
import { readSourceFile, type SourceFile } from '../files/source-file.js'
import { hasAnnotation } from '../queries/query-file.js'

/**
 * A shell turns `--schema migrations/*.sql queries/*.sql` into one run of files. This counts how many of
 * those after the first are schema too: up to the last that defines something, before any with an annotation.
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
    if (hasAnnotation(file)) break
    const commands = Array.from(statementsOf(file), commandOf)
    if (commands.some((command) => ['create', 'alter', 'drop', 'do', 'comment', 'grant'].includes(command))) {
      count = index + 1
    }
  }
  return count
}

/** Runs a file one statement at a time, as psql does, so that CREATE INDEX CONCURRENTLY works. */
export async function loadSchemaFile(connection: Connection, file: SourceFile): Promise<void> {
  for (const statement of statementsOf(file)) {
    const { start } = statement[0]!
    const sql = file.text.slice(start, statement.at(-1)!.end)
    if (statement[0]!.text === '\\' || analyze(sql).copy) {
      const hint = 'A schema file is plain SQL, such as the output of pg_dump --schema-only.'
      throw new Diagnostic('only psql can run this', { file, offset: start, hint })
    }
    try {
      await connection.script(sql)
    } catch (error) {
      if (!(error instanceof DatabaseError)) throw error
      const { message, detail, hint } = error
      throw new Diagnostic(message, { file, offset: start + errorIndex(error, sql), detail, hint })
    }
  }
  if (analyze(file.text).opensTransaction) {
    const offset = file.text.trimEnd().length
    throw new Diagnostic('the file ends inside a transaction', { file, offset, hint: 'Add COMMIT.' })
  }
}

/** pg_dump frames its output with two commands that mean something only to psql. */
function statementsOf({ text }: SourceFile): Iterable<Token[]> {
  return splitStatements(
    tokenize(text.replace(/^\\(?:un)?restrict \w+$/gm, (line) => ' '.repeat(line.length))),
  )
}
