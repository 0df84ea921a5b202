import type { MessageWriter } from '../../protocol/message-writer.js'
import type { ValueShape } from './value-shape.js'

/** Reads the value in `buffer[start, end)`. What it returns keeps no hold on the buffer. */
export type Reader = (buffer: Buffer, start: number, end: number) => unknown

/**
 * One type's conversions, in both directions and both formats. None of them sees NULL. They throw plain
 * errors that give the reason; the caller adds which column or argument it was.
 */
export interface Codec {
  readonly shape: ValueShape
  /** Decodes the text format. */
  readonly parse: (text: string) => unknown
  /** Decodes the binary format, to the same value as `parse`. */
  readonly read?: Reader | undefined
  /** The binary format is the text again, so it is only worth asking for inside an array. */
  readonly textual?: boolean
  /** The text form of any argument but a string. */
  readonly format: (value: unknown) => string
  /**
   * Writes the binary format, with no length, where that is sure to mean what the text form would. Otherwise
   * it returns false, perhaps having written something, and the value travels as text.
   */
  readonly write?: ((writer: MessageWriter, value: unknown) => boolean) | undefined
  /** Whether `format` must get this object as it is, even if it is bytes or has a `toPostgres` method. */
  readonly claims?: ((value: object) => boolean) | undefined
  /** Inside an array argument, whether this nested array is one value rather than a further dimension. */
  readonly isElement?: ((value: readonly unknown[]) => boolean) | undefined
}

/** The `parse` of a type whose value is its text. */
export const keepText = (text: string): string => text
