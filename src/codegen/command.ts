import { setTimeout as sleep } from 'node:timers/promises'
import { collecting, Diagnostic } from './files/diagnostic.js'
import { fingerprint } from './files/input-files.js'
import { isStale, writeAll } from './files/output-files.js'
import { type GenOptions, HELP, parseCommandLine } from './gen-options.js'
import { generate } from './generate.js'
import { TargetServer } from './schema/target-server.js'

export interface Terminal {
  out(text: string): void
  error(text: string): void
  /** Ends the command early, after it has cleaned up. */
  readonly signal: AbortSignal
}

const Exit = { ok: 0, failed: 1, usage: 2, interrupted: 130 } as const

/** Polling sees new folders, editors that save by renaming, and mounted volumes, which `fs.watch` may not. */
const WATCH_INTERVAL_MS = 200

/** The `pgloom` command. Resolves to its exit code. */
export async function runCommand(args: readonly string[], terminal: Terminal): Promise<number> {
  let options: GenOptions | 'help'
  try {
    options = parseCommandLine(args)
  } catch (error) {
    terminal.error(`error: ${(error as Error).message}\nRun \`pgloom gen --help\` for the options.\n`)
    return Exit.usage
  }
  if (options === 'help') {
    terminal.out(HELP)
    return Exit.ok
  }

  const server = new TargetServer(options.url)
  try {
    if (options.watch) return await watch(options, server, terminal)
    return (await runOnce(options, server, terminal)) ? Exit.ok : Exit.failed
  } catch (error) {
    if (terminal.signal.aborted) return options.watch ? Exit.ok : Exit.interrupted
    terminal.error(`error: ${(error as Error).message}\n`)
    return Exit.failed
  } finally {
    await server.close()
  }
}

async function watch(options: GenOptions, server: TargetServer, terminal: Terminal): Promise<never> {
  for (
    let last: string | undefined;
    ;
    await sleep(WATCH_INTERVAL_MS, undefined, { signal: terminal.signal })
  ) {
    // Taken before the run, so that a file saved during it causes another.
    const current = fingerprint([...options.schema.flat(), ...options.inputs])
    if (current === last) continue
    last = current
    await runOnce(options, server, terminal)
    terminal.out('watching for changes\n')
  }
}

async function runOnce(options: GenOptions, server: TargetServer, terminal: Terminal): Promise<boolean> {
  const generation = await generate(options, server, terminal.signal)
  const diagnostics = [...generation.diagnostics]
  const stale = diagnostics.length === 0 ? generation.outputs.filter(isStale) : []
  if (options.check) {
    diagnostics.push(
      ...stale.map(({ path }) => new Diagnostic(`${path} is stale; run pgloom gen without --check`)),
    )
  } else await collecting(diagnostics, () => writeAll(stale))

  if (diagnostics.length > 0) {
    const count = diagnostics.length === 1 ? '1 error' : `${diagnostics.length} errors`
    const reports = diagnostics.map((diagnostic) => diagnostic.format())
    terminal.error(`${reports.join('\n\n')}\n\n${count}; nothing was written\n`)
    return false
  }
  for (const output of generation.outputs) {
    terminal.out(stale.includes(output) ? `wrote ${output.path}\n` : `${output.path} is up to date\n`)
  }
  return true
}
