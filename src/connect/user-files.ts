import { homedir } from 'node:os'
import { join } from 'node:path'

/** Where libpq looks for one of the user's files. Undefined for an account with no home. */
export function userFile(unixPath: string, windowsName: string): string | undefined {
  if (process.platform === 'win32') {
    return process.env.APPDATA ? join(process.env.APPDATA, 'postgresql', windowsName) : undefined
  }
  try {
    return join(homedir(), unixPath)
  } catch {
    return undefined
  }
}

/**
 * The lines of a text file as editors save it: any line ending, and UTF-8 or marked UTF-16.
 * Bytes that are neither become U+FFFD, which callers refuse in a line that they use.
 */
export function textLines(bytes: Buffer): string[] {
  const mark = bytes.length < 2 ? 0 : bytes.readUInt16BE(0)
  const units = () => Buffer.from(bytes.subarray(0, bytes.length & ~1))
  const text =
    mark === 0xfffe
      ? units().toString('utf16le')
      : mark === 0xfeff
        ? units().swap16().toString('utf16le')
        : bytes.toString()
  return text.split(/\r\n?|\n/).map((line) => line.replace(/^\uFEFF+/, ''))
}

export const isUndecodable = (line: string) => line.includes('\uFFFD') || line.includes('\0')
