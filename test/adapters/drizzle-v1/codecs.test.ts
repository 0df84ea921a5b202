import { nodePgCodecs } from 'drizzle-orm/node-postgres/codecs'
import { expect, test } from 'vitest'
import { defaultCodecs } from '../../../adapters/drizzle-v1/codecs.js'

test("the default codecs have a step wherever node-postgres's have one", () => {
  const steps = (codecs) =>
    Object.entries(codecs).flatMap(([type, codec]) => Object.keys(codec).map((step) => `${type} ${step}`))
  expect(steps(defaultCodecs).sort()).toEqual(steps(nodePgCodecs).sort())
})
