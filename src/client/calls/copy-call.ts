import type { Stream } from 'node:stream'
import { PgloomError } from '../../errors.js'
import { isOurs } from '../../failures.js'
import type { CopyStart } from '../../tracing/tracer.js'
import type { CancelOptions } from '../queryable.js'
import type { Session } from '../session/session.js'
import { Interruption } from '../transactions/interruption.js'
import type { Dispatcher, Job } from '../transactions/job.js'
import { Call } from './call.js'
import { Enclosure } from './enclosure.js'

/** Moves the data, and gives the row count. */
type Transfer = (session: Session, job: Job) => Promise<number>

/** What the three COPY methods share: the trace, the transaction, and the means to cut the call short. */
export class CopyCall {
  interruption = new Interruption()
  enclosure: Enclosure | undefined
  readonly #dispatcher: Dispatcher
  readonly #start: Pick<CopyStart, 'sql' | 'direction' | 'table'>

  constructor(dispatcher: Dispatcher, start: Pick<CopyStart, 'sql' | 'direction' | 'table'>) {
    this.#dispatcher = dispatcher
    this.#start = start
  }

  async run(options: CancelOptions | undefined, transfer: Transfer): Promise<number> {
    const { context, traceParent: parent } = this.#dispatcher
    const trace = context.tracer?.copyStart?.({ ...this.#start, server: context.settings.server, parent })
    let error: unknown
    let rowCount: number | undefined
    try {
      this.#checkStatement()
      this.interruption = Interruption.of(options) ?? this.interruption
      const enclosure = await Enclosure.open(this.#dispatcher, 'copy', trace, this.interruption)
      this.enclosure = enclosure
      const count = await enclosure.run(transfer).catch(async (cause) => {
        await enclosure.close({ error: cause }, { mayWrite: true })
        throw cause
      })
      await enclosure.close(undefined, { mayWrite: true })
      rowCount = count
      return count
    } catch (cause) {
      error = cause
      throw cause
    } finally {
      this.interruption.dispose()
      context.tracer?.copyEnd?.(trace, { error, rowCount, server: this.enclosure?.session.server })
    }
  }

  /** `run` for a call that returns a stream. Nobody awaits it, so its caller's stack is taken now. */
  async runForStream(options: CancelOptions | undefined, transfer: Transfer): Promise<number> {
    const origin = new Error()
    try {
      return await this.run(options, transfer)
    } catch (error) {
      if (isOurs(error)) error.stack = origin.stack?.replace(/^.*/, () => `${error.name}: ${error.message}`)
      throw error
    }
  }

  #checkStatement(): void {
    const { sql, direction } = this.#start
    const { traits } = new Call(this.#dispatcher.context, { sql }, undefined).text
    if (traits.copy === direction && traits.statementCount === 1) return
    const [method, form] = direction === 'in' ? ['copyIn', 'FROM STDIN'] : ['copyOut', 'TO STDOUT']
    throw new PgloomError('INVALID_QUERY', `${method} takes one statement of the form COPY … ${form}`)
  }
}

export function copyStopped(): PgloomError {
  return new PgloomError('COPY_STOPPED', 'the COPY stream was destroyed before it finished')
}

/** An 'error' event with no listener would end the process, so it becomes a warning. */
export function warnOfUnheardErrors(stream: Stream): void {
  stream.on('error', (error) => {
    if (stream.listenerCount('error') === 1) process.emitWarning(error)
  })
}
