import { execFile } from 'node:child_process'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { entryFolders, root } from '../../scripts/entry-points.js'
import { testDatabase } from '../support/database.js'

const { url } = await testDatabase()
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
const node = (...args) => promisify(execFile)(process.execPath, args, { cwd: root })

test.for([
  ['one copy where Node can require an ES module', [], 1],
  ['two that work together where it cannot', ['--no-experimental-require-module'], 2],
])('an app that loads both forms has %s', async ([, flags, copies]) => {
  const { stdout } = await node(...flags, 'test/platform/programs/both-forms.js', url)
  expect(JSON.parse(stdout)).toEqual({ copies, failures: [] })
})

test('every adapter is exported, and every file that package.json names is built', () => {
  const adapters = readdirSync(join(root, 'adapters')).map((name) => `adapters/${name}`)
  expect(entryFolders).toEqual(
    expect.arrayContaining(adapters.filter((folder) => existsSync(join(root, folder, 'index.ts')))),
  )
  const { main, types, exports, typesVersions, bin } = manifest
  const files = JSON.stringify([main, types, exports, typesVersions, bin]).match(/\.\/dist[^"]+/g)!
  expect(files.filter((file) => !existsSync(join(root, file)))).toEqual([])
  expect(Object.keys(typesVersions['*'])).toHaveLength(entryFolders.length - 1)
})

test.for(['dist/src/index.js', 'dist/cjs/src/index.cjs'])(
  'a stack trace from %s names the source',
  async (file) => {
    const program = `import('./${file}').then((pgloom) => pgloom.sql.identifier('')[pgloom.rewriteQuery]({})).catch((error) => console.log(error.stack))`
    const { stdout } = await node('--enable-source-maps', '-e', program)
    const [, path, line] = /(src[\\/]sql[\\/]\S+\.ts):(\d+)/.exec(stdout)!
    expect(readFileSync(join(root, path), 'utf8').split('\n')[Number(line) - 1]).toMatch(/new PgloomError/)
  },
)

test('source maps lead to files that are in the package', () => {
  const maps = readdirSync(join(root, 'dist'), { recursive: true, encoding: 'utf8' }).filter((file) =>
    file.endsWith('.map'),
  )
  const sources = maps.flatMap((file) => {
    const path = join(root, 'dist', file)
    return JSON.parse(readFileSync(path, 'utf8')).sources.map((source) => join(dirname(path), source))
  })
  const isShipped = (path) =>
    existsSync(path) && manifest.files.some((folder) => path.startsWith(join(root, folder)))
  expect(sources).not.toEqual([])
  expect(sources.filter((path) => !isShipped(path))).toEqual([])
})
