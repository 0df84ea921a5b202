import { encodeText, hasLoneSurrogate } from './lossless-text.js'
import { MessageWriter } from './message-writer.js'

/** Writes text that was decoded from another encoding back as the bytes that it came from. */
export class LosslessWriter extends MessageWriter {
  override utf8(value: string): this {
    return hasLoneSurrogate(value) ? this.bytes(encodeText(value)) : super.utf8(value)
  }
}
