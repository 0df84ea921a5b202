import { mkdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { Diagnostic } from './diagnostic.js'

export interface OutputFile {
  readonly path: string
  readonly text: string
}

/** Whether the file on disk differs. Line endings do not count, since a checkout may have changed them. */
export function isStale({ path, text }: OutputFile): boolean {
  try {
    return readFileSync(path, 'utf8').replaceAll('\r\n', '\n') !== text
  } catch {
    return true
  }
}

/** Writes every file beside its place before it moves any there, so that a failed write changes nothing. */
export function writeAll(files: readonly OutputFile[]): void {
  const temporary = (path: string) => `${path}.${process.pid}.tmp`
  try {
    for (const { path, text } of files) {
      if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) throw new Error(`${path} is a folder`)
      mkdirSync(dirname(path), { recursive: true })
      writeFileSync(temporary(path), text)
    }
    for (const { path } of files) renameSync(temporary(path), path)
  } catch (error) {
    for (const { path } of files) rmSync(temporary(path), { force: true })
    throw new Diagnostic(`cannot write the output: ${(error as Error).message}`)
  }
}
