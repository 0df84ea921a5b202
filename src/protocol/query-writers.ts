// Writers for the messages of a query. The driver calls them directly, and the toolkit's encoder
// calls them with a message object's fields.
import { FrontendCode } from './codes.js'
import type { MessageWriter } from './message-writer.js'

export type Target = 'statement' | 'portal'

const targetByte = (target: Target) => (target === 'statement' ? 0x53 : 0x50)

export function writeQuery(writer: MessageWriter, sql: string): void {
  writer.begin(FrontendCode.Query).cstring(sql).end()
}

export function writeParse(writer: MessageWriter, name: string, sql: string, types: readonly number[]): void {
  writer.begin(FrontendCode.Parse).cstring(name).cstring(sql).int16(types.length)
  for (const oid of types) writer.int32(oid)
  writer.end()
}

/** Starts a Bind. The caller writes the arguments' format codes and values, then calls `endBind`. */
export function beginBind(writer: MessageWriter, portal: string, statement: string): void {
  writer.begin(FrontendCode.Bind).cstring(portal).cstring(statement)
}

export function endBind(writer: MessageWriter, resultFormats: readonly number[]): void {
  writer.int16(resultFormats.length)
  for (const format of resultFormats) writer.int16(format)
  writer.end()
}

export function writeDescribe(writer: MessageWriter, target: Target, name: string): void {
  writer.begin(FrontendCode.Describe).byte(targetByte(target)).cstring(name).end()
}

/** `maxRows` of 0 asks for all rows. */
export function writeExecute(writer: MessageWriter, portal: string, maxRows: number): void {
  writer.begin(FrontendCode.Execute).cstring(portal).int32(maxRows).end()
}

export function writeClose(writer: MessageWriter, target: Target, name: string): void {
  writer.begin(FrontendCode.Close).byte(targetByte(target)).cstring(name).end()
}

export function writeSync(writer: MessageWriter): void {
  writer.begin(FrontendCode.Sync).end()
}

export function writeFlush(writer: MessageWriter): void {
  writer.begin(FrontendCode.Flush).end()
}

export function writeCopyData(writer: MessageWriter, data: Uint8Array): void {
  writer.begin(FrontendCode.CopyData).bytes(data).end()
}

export function writeCopyDone(writer: MessageWriter): void {
  writer.begin(FrontendCode.CopyDone).end()
}

export function writeCopyFail(writer: MessageWriter, message: string): void {
  writer.begin(FrontendCode.CopyFail).cstring(message).end()
}

export function writeTerminate(writer: MessageWriter): void {
  writer.begin(FrontendCode.Terminate).end()
}
