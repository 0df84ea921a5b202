import { execFile } from 'node:child_process'
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { afterAll } from 'vitest'
import { runCommand } from '../../src/codegen/command.js'

export const repository = fileURLToPath(new URL('../..', import.meta.url))

const roots = []
afterAll(() => {
  for (const root of roots) rmSync(root, { recursive: true, force: true })
})

/** A user's project in a folder of its own. In arguments and output, `~` stands for that folder. */
export function project(files) {
  const root = mkdtempSync(join(tmpdir(), 'pgloom-gen-'))
  roots.push(root)
  const path = (name) => join(root, name)
  const write = (name, contents) => {
    mkdirSync(dirname(path(name)), { recursive: true })
    writeFileSync(path(name), contents)
  }
  for (const [name, contents] of Object.entries(files)) write(name, contents)

  /** Starts the command. `output` grows as it runs. */
  const start = (args, signal = new AbortController().signal) => {
    const output = { out: '', error: '' }
    const append = (key) => (text) => {
      output[key] += text.replaceAll(root, '~')
    }
    const expanded = args.map((arg) => arg.replace(/^~/, root))
    return { output, exited: runCommand(expanded, { out: append('out'), error: append('error'), signal }) }
  }

  return {
    path,
    write,
    start,
    read: (name) => readFileSync(path(name), 'utf8'),
    list: () => readdirSync(root, { recursive: true }).sort(),
    async gen(...args) {
      const { output, exited } = start(['gen', ...args])
      return { code: await exited, ...output }
    },
    /** Links in the built package, as if it were installed. */
    install() {
      write('package.json', '{ "type": "module" }')
      mkdirSync(path('node_modules'))
      symlinkSync(repository, path('node_modules/pgloom'), 'junction')
      for (const name of ['zod', '@types']) {
        symlinkSync(join(repository, 'node_modules', name), path(`node_modules/${name}`), 'junction')
      }
    },
    /** Compiles every `.ts` file in place, under the strictest settings. Gives tsc's complaints. */
    async compile() {
      const compilerOptions = {
        ...{ target: 'es2022', lib: ['es2023', 'esnext.disposable'], module: 'nodenext', types: ['node'] },
        ...{ strict: true, noUncheckedIndexedAccess: true, exactOptionalPropertyTypes: true },
        ...{ noUnusedLocals: true, noUnusedParameters: true },
        ...{ verbatimModuleSyntax: true, declaration: true, skipLibCheck: true, rootDir: '.' },
      }
      write('tsconfig.json', JSON.stringify({ compilerOptions }))
      const { stdout, stderr } = await node([join(repository, 'node_modules/typescript/bin/tsc'), '-p', root])
      return stdout + stderr
    },
  }
}

export function node(args, options = {}) {
  return new Promise<{ code; stdout; stderr }>((resolve) => {
    execFile(process.execPath, args, options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    )
  })
}
