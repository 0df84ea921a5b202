import { readFile, stat } from 'node:fs/promises'
import type { ServerInfo } from '../tracing/tracer.js'
import { isUndecodable, textLines } from './user-files.js'

/** The password of the first line that matches, or why the file gave none. */
export async function searchPasswordFile(
  path: string,
  { host, port, database, user }: ServerInfo,
): Promise<{ password: string; line: number } | { problem: string }> {
  let lines: string[]
  try {
    const file = await stat(path)
    if (!file.isFile()) return { problem: 'is not a plain file' }
    if (process.platform !== 'win32' && file.mode & 0o077) {
      return { problem: 'is ignored because others have access to it; run chmod 600 on it' }
    }
    lines = textLines(await readFile(path))
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException
    return { problem: code === 'ENOENT' ? 'does not exist' : `cannot be read (${code})` }
  }

  const wanted = [host, String(port), database, user]
  for (const [index, line] of lines.entries()) {
    const rest = line.startsWith('#') ? undefined : wanted.reduce(afterField, line)
    if (rest === undefined) continue
    const password = /^(?:[^:\\]|\\.?)*/s.exec(rest)![0].replace(/\\(.)/gs, '$1')
    if (isUndecodable(password)) return { problem: `is not UTF-8 in line ${index + 1}; save it as that` }
    return password
      ? { password, line: index + 1 }
      : { problem: `has an empty password in line ${index + 1}` }
  }
  const hint = lines.some(isUndecodable) ? ', and is not UTF-8; save it as that' : ''
  return { problem: `has no line for ${wanted.join(':')}${hint}` }
}

/** What follows the line's first field if that matches. As in libpq, an IPv6 host's colons may be bare. */
function afterField(line: string | undefined, wanted: string): string | undefined {
  if (line === undefined) return undefined
  if (line.startsWith('*:')) return line.slice(2)
  let at = 0
  for (let index = 0; index < wanted.length; index++) {
    if (line[at] === '\\') at++
    if (line[at++] !== wanted[index]) return undefined
  }
  return line[at] === ':' ? line.slice(at + 1) : undefined
}
