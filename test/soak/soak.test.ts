import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'

/** Gives the program's output once it has exited by itself. */
async function run(file, seconds) {
  const program = fileURLToPath(new URL(file, import.meta.url))
  const args = [program, '--seconds', String(seconds)]
  return (await promisify(execFile)(process.execPath, args, { timeout: 140_000 })).stdout
}

test('money is conserved and nobody gets the wrong rows while backends, links and the server fail', async () => {
  expect(await run('faults.js', 4)).toContain('soak passed')
}, 150_000)

test("nobody waits for a stranger's lock or slow statement, or meets a stranger's cancel or tenant", async () => {
  expect(await run('strangers.js', 1)).toContain('soak passed')
}, 150_000)
