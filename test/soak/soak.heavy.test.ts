import { expect, test } from 'vitest'
import { runBriefly } from './run-briefly.js'

test('money is conserved and nobody gets the wrong rows while backends, links and the server fail', async () => {
  expect(await runBriefly('faults.js', 4)).toContain('soak passed')
}, 150_000)
