import { resolve } from 'node:path'
import { collecting, Diagnostic } from './files/diagnostic.js'
import { expandInput } from './files/input-files.js'
import { readSourceFile, type SourceFile } from './files/source-file.js'
import type { GenOptions } from './gen-options.js'
import { parseQueryFile, type Query } from './queries/query-file.js'
import { migrationOrder } from './schema/migration-order.js'
import { hasQueries } from './schema/schema-files.js'
import { withSupabaseObjects } from './schema/supabase.js'

export interface Project {
  /** The files to load, in order. Undefined if some are missing: the server's complaints would then only mislead. */
  readonly schema: readonly SourceFile[] | undefined
  readonly queries: ReadonlyMap<SourceFile, readonly Query[]>
}

/** Reads and parses the files that the command line names. Each fault adds to `diagnostics`. */
export async function readProject(options: GenOptions, diagnostics: Diagnostic[]): Promise<Project> {
  const schemaPaths = new Set<string>()
  const schema: SourceFile[] = []
  for (const inputs of options.schema) {
    const files = await readFiles(inputs, schemaPaths, diagnostics)
    schema.push(...((await collecting(diagnostics, () => migrationOrder(files))) ?? []))
  }
  if (options.schema.length > 0 && schema.length === 0 && diagnostics.length === 0) {
    diagnostics.push(new Diagnostic('--schema names only files that migrating up does not run'))
  }
  const hasSchema = diagnostics.length === 0

  const queries = new Map<SourceFile, Query[]>()
  // A schema file among the inputs is a query file only if it has queries.
  const withQueries = schema.filter(hasQueries).map(({ path }) => resolve(path))
  const passed = new Set([...schemaPaths].filter((path) => !withQueries.includes(path)))
  for (const file of await readFiles(options.inputs, passed, diagnostics)) {
    queries.set(file, await parseQueryFile(file, schemaPaths.has(resolve(file.path)), diagnostics))
  }
  if (queries.size === 0 && diagnostics.length === 0) {
    diagnostics.push(new Diagnostic('every file given is a schema file; name the files with queries too'))
  }
  return { schema: hasSchema ? withSupabaseObjects(schema) : undefined, queries }
}

/** The files that are not yet in `seen`, however their paths are spelt. It adds them. */
async function readFiles(
  inputs: readonly string[],
  seen: Set<string>,
  diagnostics: Diagnostic[],
): Promise<SourceFile[]> {
  const files: SourceFile[] = []
  for (const input of inputs) {
    for (const path of (await collecting(diagnostics, () => expandInput(input))) ?? []) {
      // `queries/*` also matches what an earlier run wrote.
      if (seen.has(resolve(path)) || /\.ts$/i.test(path)) continue
      seen.add(resolve(path))
      const file = await collecting(diagnostics, () => readSourceFile(path))
      if (file) files.push(file)
    }
  }
  return files
}
