import { readFileSync } from 'node:fs'
import { Diagnostic } from './diagnostic.js'

export interface SourceFile {
  readonly path: string
  /** Without a byte-order mark, and with `\n` for every line ending. */
  readonly text: string
}

/** Reads UTF-8 or UTF-16. Any other encoding is refused, since a guess could change a string in the SQL. */
export function readSourceFile(path: string): SourceFile {
  let bytes: Buffer
  try {
    bytes = readFileSync(path)
  } catch (error) {
    throw new Diagnostic(`cannot read ${path}: ${(error as Error).message}`)
  }
  const encoding = encodingOf(bytes)
  const decode = (fatal: boolean): SourceFile => ({
    path,
    // Files that were joined together can have a mark at the start of any line.
    text: new TextDecoder(encoding, { fatal })
      .decode(bytes)
      .replace(/\r\n?/g, '\n')
      .replace(/^\uFEFF+(?=--|$)/gm, ''),
  })
  const refuse = (message: string, file: SourceFile, character: string) =>
    new Diagnostic(message, { file, offset: file.text.indexOf(character), hint: 'Save the file as UTF-8.' })

  let file: SourceFile
  try {
    file = decode(true)
  } catch {
    throw refuse(`this is not valid ${encoding.toUpperCase()}`, decode(false), '\uFFFD')
  }
  if (file.text.includes('\0')) throw refuse('SQL cannot contain a NUL character', file, '\0')
  return file
}

/** Without a mark, UTF-16 shows in the zero half of its first character, which in SQL is ASCII. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le'
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be'
  return 'utf-8'
}
