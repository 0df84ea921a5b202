import { Inbox } from './inbox.js'
import { parseStreamMessage, type StreamMessage } from './stream-messages.js'
import type { Walsender } from './walsender.js'

/** The messages of a started slot. The socket is read only as fast as they are taken. */
export interface ReplicationStream extends AsyncIterableIterator<StreamMessage> {
  /** Ends the stream and frees the slot, as leaving a `for await` loop does. The connection stays open. */
  stop(): Promise<void>
}

/** Runs START_REPLICATION. `onEnded` is called when the connection is free for other commands again. */
export async function startReplicationStream(
  walsender: Walsender,
  command: string,
  onEnded: () => void,
): Promise<ReplicationStream> {
  const inbox = new Inbox<StreamMessage>(walsender.wire)
  let outcome: { error: Error | undefined } | undefined
  let stopped = false

  await walsender.startStream(command, {
    data: (buffer, start, end) => inbox.push(parseStreamMessage(buffer.subarray(start, end)), end - start),
    ended(error) {
      outcome = { error }
      walsender.wire.resume()
      onEnded()
      inbox.wake()
    },
  })

  const stream: ReplicationStream = {
    [Symbol.asyncIterator]: () => stream,
    async next() {
      while (!stopped) {
        const value = inbox.peek()
        if (value) {
          inbox.drop()
          return { done: false, value }
        }
        if (outcome) {
          stopped = true
          const { error } = outcome
          if (error && (error as { code?: string }).code !== 'CONNECTION_ENDED') throw error
        } else await inbox.changed()
      }
      // After a stop from elsewhere, the loop ends only when the connection takes commands again.
      await stream.stop()
      return { done: true, value: undefined }
    },
    async return() {
      await stream.stop()
      return { done: true, value: undefined }
    },
    async stop() {
      stopped = true
      inbox.clear()
      if (!outcome) walsender.stopStream()
      while (!outcome) await inbox.changed()
    },
  }
  return stream
}
