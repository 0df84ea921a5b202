// Short ASCII text is built by `String.fromCharCode` with one argument for each byte. With a function for each
// length that is one allocation and no call into C++, at about half the cost of `Buffer.toString`.
import { generateCode } from './generate-code.js'

export const SHORT_BYTES = 32

/** Gives undefined for bytes that are not all ASCII. */
type AsciiReader = (buffer: Buffer, start: number) => string | undefined

/** By length. Each replaces itself with generated code when first called. */
export const asciiReaders: AsciiReader[] = Array.from({ length: SHORT_BYTES + 1 }, (_, length) => {
  return (buffer, start) => {
    const reader = length === 0 ? () => '' : (generateReader(length) ?? (() => undefined))
    asciiReaders[length] = reader
    return reader(buffer, start)
  }
})

function generateReader(length: number): AsciiReader | undefined {
  const bytes = Array.from({ length }, (_, index) => `byte${index}`)
  const source = `return function readAscii(buffer, start) {
    const ${bytes.map((name, index) => `${name} = buffer[start + ${index}]`)}
    return (${bytes.join(' | ')}) < 0x80 ? fromCharCode(${bytes}) : undefined
  }`
  return generateCode<typeof String.fromCharCode, AsciiReader>('fromCharCode', source)?.(String.fromCharCode)
}
