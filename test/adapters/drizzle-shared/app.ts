import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { afterAll } from 'vitest'

const root = fileURLToPath(new URL('../../..', import.meta.url))

/** An app outside the checkout, with the built pgloom and with `packageName` installed as drizzle-orm. */
export function createApp(packageName) {
  const folder = mkdtempSync(join(tmpdir(), 'pgloom-drizzle-'))
  afterAll(() => rmSync(folder, { recursive: true }))
  for (const path of ['dist', 'package.json']) {
    cpSync(join(root, path), join(folder, 'node_modules/pgloom', path), { recursive: true })
  }
  const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  for (const name of [...Object.keys(dependencies), '@types/node', 'pg', 'drizzle-orm']) {
    const link = join(folder, 'node_modules', name)
    mkdirSync(dirname(link), { recursive: true })
    symlinkSync(join(root, 'node_modules', name === 'drizzle-orm' ? packageName : name), link, 'junction')
  }

  /** Resolves to what Node printed, with the exit code first if it failed. */
  const node = (...args) =>
    new Promise((resolve) => {
      execFile(process.execPath, args, { cwd: folder }, (error, stdout, stderr) =>
        resolve(error ? `exit ${error.code}\n${stdout}${stderr}` : stdout),
      )
    })

  /** Type-checks the shared consumer followed by `versionFile`, once under each name, and gives tsc's output. */
  function typeCheck(versionFile, names) {
    const text = [new URL('fixtures/consumer.ts', import.meta.url), versionFile].map((file) =>
      readFileSync(file),
    )
    for (const name of names) writeFileSync(join(folder, name), text.join('\n'))
    const compilerOptions = {
      strict: true,
      module: 'nodenext',
      skipLibCheck: true,
      noEmit: true,
      types: ['node'],
    }
    writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: names }))
    return node(join(root, 'node_modules/typescript/bin/tsc'), '-p', '.')
  }

  /** The code and message with which `import` and then `require` of `name` fail. */
  async function loadErrors(name) {
    const script = `const print = (error) => console.log(error.code, error.message)
      import('${name}').catch(print).then(() => require('${name}')).catch(print)`
    return (await node('-e', script)).trim().split('\n')
  }

  return { folder, node, typeCheck, loadErrors }
}
