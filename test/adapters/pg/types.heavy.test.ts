import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))

test('its types and those of @types/pg fit each other', async () => {
  const args = [path('../../../node_modules/typescript/bin/tsc'), '-p', path('fixtures')]
  const faults = await promisify(execFile)(process.execPath, args).then(
    ({ stdout }) => stdout,
    (error) => error.stdout || error.message,
  )
  expect(faults).toBe('')
}, 120_000)
