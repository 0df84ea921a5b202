import { type BackendMessage, toDatabaseError as readError } from 'pgloom/protocol'
import { toDatabaseError } from '../errors.js'

/** A server's message as node-postgres shapes it. */
export interface BackendEvent {
  name: string
  length: number
}

const BARE_NAMES: Partial<Record<BackendMessage['type'], string>> = {
  ParseComplete: 'parseComplete',
  BindComplete: 'bindComplete',
  CloseComplete: 'closeComplete',
  NoData: 'noData',
  PortalSuspended: 'portalSuspended',
  EmptyQueryResponse: 'emptyQuery',
  CopyDone: 'copyDone',
}

/** Reshapes one session's messages. Notices, notifications and settings reach the client another way. */
export class BackendEvents {
  #binaryColumns: boolean[] = []

  of(message: BackendMessage, length: number): BackendEvent | undefined {
    const event = (name: string, fields?: object) => ({ name, length, ...fields })
    switch (message.type) {
      case 'DataRow': {
        const binary = this.#binaryColumns
        const fields = message.values.map((value, at) =>
          value === null || binary[at] ? value : value.toString(),
        )
        return { name: 'dataRow', length, fieldCount: fields.length, fields } as BackendEvent
      }
      case 'RowDescription': {
        this.#binaryColumns = message.fields.map(({ format }) => format === 1)
        const fields = message.fields.map((field) => ({ ...field, format: field.format ? 'binary' : 'text' }))
        return event('rowDescription', { fieldCount: fields.length, fields })
      }
      case 'ParameterDescription': {
        const dataTypeIDs = message.parameterTypes
        return event('parameterDescription', { parameterCount: dataTypeIDs.length, dataTypeIDs })
      }
      case 'CommandComplete':
        return event('commandComplete', { text: message.tag })
      case 'ReadyForQuery':
        return event('readyForQuery', { status: message.status })
      case 'CopyData':
        return event('copyData', { chunk: message.data })
      case 'CopyInResponse':
      case 'CopyOutResponse': {
        const name = message.type === 'CopyInResponse' ? 'copyInResponse' : 'copyOutResponse'
        return event(name, { binary: message.format === 1, columnTypes: message.columnFormats })
      }
      case 'ErrorResponse':
        return toDatabaseError(readError(message))
      default: {
        const name = BARE_NAMES[message.type]
        return name === undefined ? undefined : event(name)
      }
    }
  }
}
