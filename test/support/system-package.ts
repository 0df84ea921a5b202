import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

/**
 * The path of a program or file that a Debian package provides. Where it is missing this says so and
 * returns undefined, for `describe.skipIf`; when CI is set it throws.
 */
export function systemFile(nameOrPath, debianPackage) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/usr/lib/postgresql/15/bin']
  const candidates = nameOrPath.startsWith('/')
    ? [nameOrPath]
    : folders.map((folder) => join(folder, nameOrPath))
  const found = candidates.find((path) => existsSync(path))
  if (found) return found
  const message = `${nameOrPath} is missing; install the package ${debianPackage}`
  if (process.env.CI) throw new Error(message)
  console.warn(`Skipping tests: ${message}`)
  return undefined
}
