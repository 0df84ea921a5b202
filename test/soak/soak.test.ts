import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'

test('money is conserved and nobody gets the wrong rows while backends, sockets and the server fail', async () => {
  const program = fileURLToPath(new URL('run.js', import.meta.url))
  const { stdout } = await promisify(execFile)(process.execPath, [program, '--seconds', '6'])
  expect(stdout).toContain('soak passed')
}, 150_000)
