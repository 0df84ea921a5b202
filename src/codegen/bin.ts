#!/usr/bin/env node
import { runCommand } from './command.js'

// The first signal lets the scratch database be dropped. A second one ends the process at once.
const interrupt = new AbortController()
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(name, () => interrupt.abort())

// A reader that has gone, as after `| head`, must not stop the clean-up.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

process.exitCode = await runCommand(process.argv.slice(2), {
  out: (text) => process.stdout.write(text),
  error: (text) => process.stderr.write(text),
  signal: interrupt.signal,
})
// An interrupted run may have left a connection waiting on a lock.
if (interrupt.signal.aborted) process.exit()
