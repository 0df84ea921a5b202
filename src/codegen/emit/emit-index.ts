import { dirname, relative, sep } from 'node:path'
import { block, stringLiteral } from './code-text.js'
import { GENERATED_MARK } from './emit-module.js'

/** The module that exports every query of these SQL files. */
export function emitIndex(indexPath: string, sourcePaths: readonly string[]): string {
  const modules = sourcePaths
    .map((path) => relative(dirname(indexPath), path).replaceAll(sep, '/'))
    .sort()
    .map((path) => stringLiteral(`${path.startsWith('../') ? '' : './'}${path}.js`))
  const lines = [
    `${GENERATED_MARK}. Do not edit.`,
    "import * as pgloom from 'pgloom'",
    ...modules.map((module, index) => `import { $statements as $${index + 1} } from ${module}`),
    '',
    ...modules.map((module) => `export * from ${module}`),
    '',
    `export const $statements: readonly string[] = [${modules.map((_, index) => `...$${index + 1}`).join(', ')}]`,
    '',
    "/** Prepares the queries of every file in one round trip. Made for a pool's `afterConnect`. */",
    ...block(
      'export async function prepareAllQueries(connection: pgloom.Connection): Promise<void> {',
      ['await pgloom.prepareAll(connection, $statements)'],
      '}',
    ),
  ]
  return `${lines.join('\n')}\n`
}
