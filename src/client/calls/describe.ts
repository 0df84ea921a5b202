import type { CancelOptions, Description } from '../queryable.js'
import { describeAfresh } from '../statements/prepare.js'
import { Interruption } from '../transactions/interruption.js'
import { type Dispatcher, Task } from '../transactions/job.js'
import { Call, traced } from './call.js'

export async function describe(
  dispatcher: Dispatcher,
  sql: string,
  options?: CancelOptions,
): Promise<Description> {
  const { context, traceParent: parent } = dispatcher
  const { tracer, settings } = context
  const trace = tracer?.queryStart?.({
    ...traced(undefined, sql),
    kind: 'describe',
    server: settings.server,
    parent,
  })
  const task = new Task(trace, (session) => describeAfresh(session, sql))
  let interruption: Interruption | undefined
  let error: unknown
  try {
    interruption = Interruption.of(options)
    new Call(context, { sql }, undefined)
    const { parameterTypes, shape, types } = await task.submitTo(dispatcher, interruption)
    return {
      parameters: parameterTypes.map((oid) => ({ dataTypeID: oid, typeName: types.catalog.typeName(oid) })),
      fields: shape.fields.map((field) => ({ ...field, typeName: types.catalog.typeName(field.dataTypeID) })),
    }
  } catch (cause) {
    error = cause
    throw cause
  } finally {
    interruption?.dispose()
    tracer?.queryEnd?.(trace, { error, server: task.server, command: undefined, rowCount: undefined })
  }
}
