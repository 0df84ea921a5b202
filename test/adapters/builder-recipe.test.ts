import { readFileSync } from 'node:fs'
import { transformSync } from 'esbuild'
import { rewriteQuery } from 'pgloom'
import { expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { testPool } from '../support/handles.js'

const { url, admin } = await testDatabase()

test("the docs' recipe for adapting a builder gives that builder's rows", async () => {
  await admin("create table book as select 1 as id, 'Emma' as title")
  const page = readFileSync(new URL('../../docs/builders.md', import.meta.url), 'utf8')
  const [, recipe] = /(\/\/ The library.*?)```/s.exec(page)
  const { code } = transformSync(recipe.replace('export const', 'const'), { loader: 'ts' })
  const run = new Function('rewriteQuery', 'pool', `return (async () => { ${code}; return book })()`)
  const book = await run(rewriteQuery, testPool(url))
  expect(book).toEqual({ id: 1, title: 'Emma' })
  expect(Object.isFrozen(book)).toBe(true)
})
