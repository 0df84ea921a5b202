import type { Stream } from 'node:stream'
import { PgloomError } from '../errors.js'
import type { CopyStart, ServerInfo } from '../tracing/tracer.js'
import { Call } from './call.js'
import { Interruption } from './interruption.js'
import { type Dispatcher, type Job, Task } from './job.js'
import type { CancelOptions } from './queryable.js'
import { Claim } from './scope.js'
import type { Session } from './session.js'

/** What the three COPY methods share: the trace, and the means to cut the call short. */
export class CopyCall {
  readonly #dispatcher: Dispatcher
  readonly #start: Pick<CopyStart, 'sql' | 'direction' | 'table'>
  trace: unknown
  interruption = new Interruption()
  server: ServerInfo | undefined

  constructor(dispatcher: Dispatcher, start: Pick<CopyStart, 'sql' | 'direction' | 'table'>) {
    this.#dispatcher = dispatcher
    this.#start = start
  }

  /** Resolves to the row count that `body` gives. */
  async run(options: CancelOptions | undefined, body: () => Promise<number>): Promise<number> {
    const { context, traceParent: parent } = this.#dispatcher
    this.trace = context.tracer?.copyStart?.({ ...this.#start, server: context.settings.server, parent })
    let error: unknown
    let rowCount: number | undefined
    try {
      this.interruption = Interruption.of(options) ?? this.interruption
      rowCount = await body()
      return rowCount
    } catch (cause) {
      error = cause
      throw cause
    } finally {
      this.interruption.dispose()
      context.tracer?.copyEnd?.(this.trace, { error, rowCount, server: this.server })
    }
  }

  /** Runs the caller's own COPY statement, with a session to itself. */
  runStatement(
    options: CancelOptions | undefined,
    transfer: (session: Session, job: Job) => Promise<number>,
  ) {
    return this.run(options, async () => {
      const { sql, direction } = this.#start
      const { traits } = new Call(this.#dispatcher.context, { sql }, undefined).text
      if (traits.copy !== direction || traits.statementCount !== 1) {
        const [method, form] = direction === 'in' ? ['copyIn', 'FROM STDIN'] : ['copyOut', 'TO STDOUT']
        throw new PgloomError('INVALID_QUERY', `${method} takes one statement of the form COPY … ${form}`)
      }
      const { interruption, trace } = this
      const scope = await new Claim('copy', trace).submitTo(this.#dispatcher, interruption)
      scope.onRevoke = (error) => interruption.fire(error)
      this.server = scope.queue.session.server
      try {
        return await new Task<number>(trace, transfer).submitTo(scope, interruption)
      } finally {
        scope.close(copyStopped)
      }
    })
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
