import * as pgloom from 'pgloom'
import { afterAll, expect, test } from 'vitest'
import { sharedServer } from '../support/database.js'
import { Comparison } from './comparison.js'
import { generate } from './generate.js'
import { describeFailure } from './print.js'

const SEEDS = Array.from({ length: 6 }, (_, index) => index + 1)

const comparison = await Comparison.start(sharedServer.url, pgloom)
afterAll(() => comparison.end())

test.each(SEEDS)(
  'the random program of seed %i gives what it gives on pg, in every statements mode',
  async (seed) => {
    const failure = await comparison.check(generate(seed))
    if (failure) expect.fail(describeFailure({ seed, ...(await comparison.shrink(failure, 15_000)) }))
  },
  150_000,
)

test('those programs run cached statements wherever the mode allows it', () => {
  const { auto, cached, unnamed } = comparison.binds
  expect(auto.named).toBeGreaterThan(0)
  expect(cached.named).toBeGreaterThan(0)
  expect(unnamed.all).toBeGreaterThan(0)
  expect(unnamed.named).toBe(0)
})
