import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { codesIn, LIST, listText } from '../../scripts/error-codes.js'

test('the type of PgloomError.code lists every code; `npm run error-codes` mends it', () => {
  expect(readFileSync(LIST, 'utf8')).toBe(listText())
})

test('a code is found in each way that the source writes one', () => {
  const source = `new PgloomError('ONE', 'NO'); new PgloomError(\n  a ? 'TWO' : 'THREE',\n text); explained('AND_FOUR', text)`
  expect(codesIn(source)).toEqual(['ONE', 'TWO', 'THREE', 'AND_FOUR'])
})
