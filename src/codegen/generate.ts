import { readFileSync, statSync } from 'node:fs'
import { emitIndex } from './emit/emit-index.js'
import { emitModule, GENERATED_MARK, outputPath } from './emit/emit-module.js'
import { collecting, Diagnostic } from './files/diagnostic.js'
import type { OutputFile } from './files/output-files.js'
import type { SourceFile } from './files/source-file.js'
import type { GenOptions } from './gen-options.js'
import { Inspector } from './inference/inspector.js'
import { resolveOverrides } from './inference/overrides.js'
import { ShapeFinder } from './inference/shape-finder.js'
import { typeQuery } from './inference/type-query.js'
import type { TypedQuery } from './inference/typed-query.js'
import { declaredNames } from './queries/query-names.js'
import { type Project, readProject } from './read-project.js'
import type { TargetServer } from './schema/target-server.js'

/** The outputs are whole only when there are no diagnostics. */
export interface Generation {
  readonly outputs: readonly OutputFile[]
  readonly diagnostics: readonly Diagnostic[]
}

/** One pass from SQL files to the text of their modules. It writes nothing, and finds every fault it can. */
export async function generate(
  options: GenOptions,
  server: TargetServer,
  signal: AbortSignal,
): Promise<Generation> {
  const diagnostics: Diagnostic[] = []
  const project = await readProject(options, diagnostics)
  const files = [...project.queries.keys()]
  if (options.index) checkIndex(options.index, project.queries, diagnostics)

  const outputs: OutputFile[] = []
  const describeAll = async (inspector: Inspector) => {
    const overrides = await resolveOverrides(inspector.connection, options.overrides, diagnostics)
    const shapes = new ShapeFinder(inspector.connection, options.types, overrides)
    for (const [{ path }, queries] of project.queries) {
      const typed: TypedQuery[] = []
      for (const query of queries) {
        const result = await collecting(diagnostics, () => typeQuery(query, inspector, shapes))
        if (result) typed.push(result)
      }
      outputs.push({ path: outputPath(path), text: emitModule(path, typed, options) })
    }
  }
  try {
    if (project.schema && files.length > 0) {
      await server.withDatabase(project.schema, signal, async (connect) => {
        const inspector = await Inspector.open(connect)
        await describeAll(inspector).finally(() => inspector.connection.end())
      })
    }
  } catch (error) {
    signal.throwIfAborted()
    diagnostics.push(error instanceof Diagnostic ? error : new Diagnostic((error as Error).message))
  }
  if (options.index)
    outputs.push({
      path: options.index,
      text: emitIndex(
        options.index,
        files.map(({ path }) => path),
      ),
    })

  const rank = ({ context }: Diagnostic) => (context.file ? files.indexOf(context.file) : files.length)
  diagnostics.sort((a, b) => rank(a) - rank(b) || (a.context.offset ?? 0) - (b.context.offset ?? 0))
  return { outputs, diagnostics }
}

/** The index must not replace a file of the user's, and cannot export one name from two files. */
function checkIndex(path: string, files: Project['queries'], diagnostics: Diagnostic[]): void {
  const existing = statSync(path, { throwIfNoEntry: false })
  if (existing?.isFile() && existing.size > 0 && !readFileSync(path, 'utf8').includes(GENERATED_MARK)) {
    const hint = 'Give --index another path, or delete the file.'
    diagnostics.push(new Diagnostic(`${path} was not written by pgloom gen, so it is not replaced`, { hint }))
  }
  const exporters = new Map<string, SourceFile>()
  for (const { name, file, offset } of [...files.values()].flat()) {
    const names = Object.values(declaredNames(name))
    const other = names.map((each) => exporters.get(each)).find((exporter) => exporter && exporter !== file)
    if (!other) for (const each of names) exporters.set(each, file)
    else {
      const message = `the index cannot export ${name}, since ${other.path} has a query of that name too`
      diagnostics.push(new Diagnostic(message, { file, offset, hint: 'Rename one of them.' }))
    }
  }
}
