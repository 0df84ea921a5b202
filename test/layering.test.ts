import { spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { beforeAll, expect, test } from 'vitest'
import { read, root } from './support/doc-examples.js'

const layers = [
  ['codegen'],
  ['replication'],
  ['pool'],
  ['client'],
  ['connect'],
  ['sql', 'types', 'tracing'],
  ['protocol'],
]

const acrossLayers = layers.flatMap((upper, depth) =>
  upper.flatMap((high) =>
    layers
      .slice(depth + 1)
      .flat()
      .map((low) => ({ high, low })),
  ),
)

const upward = acrossLayers.map(({ high, low }) => [`src/${low}`, `../${high}/file.js`])
const downward = acrossLayers.map(({ high, low }) => [`src/${high}`, `../${low}/file.js`])
const libraries = layers
  .flat()
  .flatMap((layer) =>
    ['kysely', 'drizzle-orm/pg-core', 'zod', '@opentelemetry/api', 'pg', '../../adapters/otel/index.js'].map(
      (library) => [`src/${layer}`, library],
    ),
  )
const internals = [
  ['adapters/kysely', '../../src/index.js'],
  ['adapters/drizzle', '../../src/sql/quote.js'],
  ['adapters/otel', '../../dist/src/errors.js'],
]
const published = [
  ['adapters/kysely', 'pgloom'],
  ['adapters/kysely', 'kysely'],
]

const imports = [...upward, ...downward, ...libraries, ...internals, ...published]
const fileOf = (entry) => `${entry[0]}/import-${imports.indexOf(entry)}.ts`
let report
const isRejected = (entry) =>
  report.some((line) => line.includes('noRestrictedImports') && line.includes(fileOf(entry)))

beforeAll(() => {
  const folder = mkdtempSync(join(tmpdir(), 'pgloom-layers-'))
  writeFileSync(join(folder, 'biome.json'), read('biome.json'))
  for (const entry of imports) {
    const path = join(folder, fileOf(entry))
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, `import { name } from '${entry[1]}'\n\nexport const value = name\n`)
  }
  const biome = join(root, 'node_modules/@biomejs/biome/bin/biome')
  const args = ['lint', '--vcs-enabled=false', '--reporter=github', '--max-diagnostics=none', '.']
  report = spawnSync(process.execPath, [biome, ...args], { cwd: folder, encoding: 'utf8' })
    .stdout.split('\n')
    .filter((line) => line.startsWith('::error'))
  rmSync(folder, { recursive: true })
})

test.each([
  ['an import that points up the layers', upward],
  ["an import in src/ of an adapter or an adapter's library", libraries],
  ["an adapter's import of src/", internals],
])('the linter rejects %s', (_, entries) => {
  expect(entries.filter((entry) => !isRejected(entry))).toEqual([])
})

test("the linter allows imports that point down, and an adapter's import of the package", () => {
  expect([...downward, ...published].filter(isRejected)).toEqual([])
})
