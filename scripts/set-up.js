// Makes a fresh clone ready to run: installs the dependencies if any is missing, then builds dist/.
import { spawnSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('..', import.meta.url))
const { dependencies, devDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))

// npm writes .package-lock.json last, so an install that was interrupted lacks it.
const installed = [
  '.package-lock.json',
  ...Object.keys({ ...dependencies, ...devDependencies }).map((name) => `${name}/package.json`),
].every((file) => existsSync(join(root, 'node_modules', file)))

if (!installed) {
  console.error('Installing dependencies…')
  const { status } = spawnSync('npm ci --include=dev --include=optional --no-audit --no-fund', {
    cwd: root,
    shell: true,
    stdio: ['ignore', 2, 2],
  })
  if (status !== 0) process.exit(status ?? 1)
}

await import('./build.js')
