import { emitModule, outputPath } from './emit/emit-module.js'
import { collecting, Diagnostic } from './files/diagnostic.js'
import { distinctFiles, expandInput } from './files/input-files.js'
import type { OutputFile } from './files/output-files.js'
import { readSourceFile, type SourceFile } from './files/source-file.js'
import type { GenOptions } from './gen-options.js'
import { Inspector } from './inference/inspector.js'
import { resolveOverrides } from './inference/overrides.js'
import { ShapeFinder } from './inference/shape-finder.js'
import { type TypedQuery, typeQuery } from './inference/type-query.js'
import { parseQueryFile, type Query } from './queries/query-file.js'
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
  const schema = await readInputs(options.schema, [], diagnostics)
  // Without the whole schema, the server's complaints about queries would only mislead.
  const hasSchema = diagnostics.length === 0
  const files = await readInputs(options.inputs, schema, diagnostics)
  if (files.length === 0 && diagnostics.length === 0) {
    diagnostics.push(new Diagnostic('every file given is a schema file; name the files with queries too'))
  }
  const parsed = new Map<SourceFile, Query[]>()
  for (const file of files) parsed.set(file, await parseQueryFile(file, diagnostics))

  const outputs: OutputFile[] = []
  const describeAll = async (inspector: Inspector) => {
    const overrides = await resolveOverrides(inspector.connection, options.overrides, diagnostics)
    const shapes = new ShapeFinder(inspector.connection, options.types, overrides)
    for (const [{ path }, queries] of parsed) {
      const typed: TypedQuery[] = []
      for (const query of queries) {
        const result = await collecting(diagnostics, () => typeQuery(query, inspector, shapes))
        if (result) typed.push(result)
      }
      outputs.push({ path: outputPath(path), text: emitModule(path, typed, options) })
    }
  }
  try {
    if (hasSchema && files.length > 0) {
      await server.withDatabase(schema, signal, async (connect) => {
        const inspector = await Inspector.open(connect)
        await describeAll(inspector).finally(() => inspector.connection.end())
      })
    }
  } catch (error) {
    signal.throwIfAborted()
    diagnostics.push(error instanceof Diagnostic ? error : new Diagnostic((error as Error).message))
  }

  const rank = ({ context }: Diagnostic) => (context.file ? files.indexOf(context.file) : files.length)
  diagnostics.sort((a, b) => rank(a) - rank(b) || (a.context.offset ?? 0) - (b.context.offset ?? 0))
  return { outputs, diagnostics }
}

async function readInputs(
  inputs: readonly string[],
  excluded: readonly SourceFile[],
  diagnostics: Diagnostic[],
): Promise<SourceFile[]> {
  const paths: string[] = []
  for (const input of inputs) paths.push(...((await collecting(diagnostics, () => expandInput(input))) ?? []))
  const files: SourceFile[] = []
  const excludedPaths = excluded.map(({ path }) => path)
  for (const path of distinctFiles(paths, excludedPaths)) {
    // `queries/*` also matches what an earlier run wrote.
    if (/\.sql\.ts$/i.test(path)) continue
    const file = await collecting(diagnostics, () => readSourceFile(path))
    if (file) files.push(file)
  }
  return files
}
