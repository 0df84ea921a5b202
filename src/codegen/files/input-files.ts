import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { Diagnostic } from './diagnostic.js'

/**
 * The files that one argument names: itself, the `.sql` files under a folder, or the matches of a pattern
 * with `*` and `**`, which not every shell expands. Numbers sort by value, so `2_a.sql` is before `10_b.sql`.
 */
export function expandInput(input: string): string[] {
  const stats = statOf(input)
  if (stats && !stats.isDirectory()) return [input]
  const parts = input.split(process.platform === 'win32' ? /[\\/]/ : '/')
  const wild = stats ? -1 : parts.findIndex((part) => part.includes('*'))
  if (!stats && wild < 0) throw new Diagnostic(`there is no file or folder ${input}`)
  const files = stats
    ? matches(input, ['**', '*.sql'])
    : matches(wild === 0 ? '.' : `${parts.slice(0, wild).join('/')}/`, parts.slice(wild))
  if (files.length === 0) throw new Diagnostic(`no SQL file matches ${input}`)
  return files.sort((a, b) => (numbersByValue(a) < numbersByValue(b) ? -1 : 1))
}

/** A key that sorts as the text does, but with its numbers by value. */
export function numbersByValue(text: string): string {
  return text.replace(/\d+/g, (digits) => digits.padStart(24, '0'))
}

/** A text that changes when any of the inputs' files is added, removed or saved. */
export function fingerprint(inputs: readonly string[]): string {
  const ofFile = (path: string) => {
    const stats = statOf(path)
    return [path, stats?.mtimeMs, stats?.ctimeMs, stats?.size]
  }
  return JSON.stringify(
    inputs.map((input) => {
      try {
        return expandInput(input).map(ofFile)
      } catch {
        return null
      }
    }),
  )
}

function statOf(path: string) {
  try {
    return statSync(path)
  } catch {
    return undefined
  }
}

function matches(path: string, [part, ...rest]: readonly string[]): string[] {
  const stats = statOf(path)
  if (part === undefined) return stats?.isFile() && /\.sql$/i.test(path) ? [path] : []
  if (!stats?.isDirectory()) return []
  const entries = readdirSync(path, { withFileTypes: true }).filter(
    ({ name }) => name === part || (!name.startsWith('.') && name !== 'node_modules'),
  )
  if (part === '**') {
    // Links to folders are not followed, so a loop of them ends nothing.
    const deeper = entries.filter((entry) => entry.isDirectory())
    return [
      ...matches(path, rest.length > 0 ? rest : ['*']),
      ...deeper.flatMap(({ name }) => matches(join(path, name), [part, ...rest])),
    ]
  }
  const source = part.replace(/[^\w*]/g, '\\$&').replace(/\*+/g, '.*')
  const pattern = new RegExp(`^${source.replace(/\\\.sql$/, '\\.[sS][qQ][lL]')}$`, 's')
  return entries
    .filter(({ name }) => pattern.test(name))
    .flatMap(({ name }) => matches(join(path, name), rest))
}
