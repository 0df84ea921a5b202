import { expect, test } from 'vitest'
import { runBriefly } from './run-briefly.js'

test("nobody waits for a stranger's lock or slow statement, or meets a stranger's cancel or tenant", async () => {
  expect(await runBriefly('strangers.js', 10)).toContain('soak passed')
}, 150_000)
