import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const root = fileURLToPath(new URL('..', import.meta.url))

const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))

/** The source folder of each entry point that package.json exports: `src`, `src/protocol`, `adapters/pg` … */
export const entryFolders = Object.values(exports)
  .flatMap((target) => /^\.\/dist\/(.+)\/index\.js$/.exec(target.default?.default)?.[1] ?? [])
  .filter((folder) => existsSync(join(root, folder, 'index.ts')))
