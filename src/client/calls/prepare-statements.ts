import { PgloomError } from '../../errors.js'
import { excerpt, isError, locate } from '../../failures.js'
import type { QueryRewriter } from '../../sql/query-rewriter.js'
import { summarizeSql } from '../../sql/summarize.js'
import { MOST_CACHED_SIZE } from '../statements/statement-cache.js'
import { Interruption } from '../transactions/interruption.js'
import type { Dispatcher, Job, Runner } from '../transactions/job.js'
import { Preamble } from '../transactions/preamble.js'
import { Task } from '../transactions/task.js'
import { Call } from './call.js'
import { describeAhead } from './describe.js'
import { rewrite } from './rewrite.js'

export async function prepareStatements(
  dispatcher: Dispatcher,
  sources: Iterable<string | QueryRewriter>,
): Promise<void> {
  const { context, settings, traceParent: trace } = dispatcher
  /** Each text once, with its first position. */
  const calls = new Map<string, { call: Call; position: number }>()
  let position = 0
  for (const source of sources) {
    position++
    try {
      const call = new Call(context, await rewrite(dispatcher, source, undefined, undefined, true), undefined)
      if (!calls.has(call.text.sql)) calls.set(call.text.sql, { call, position })
    } catch (cause) {
      const message = `statement ${position} cannot be prepared: ${isError(cause) ? cause.message : cause}`
      throw new PgloomError('INVALID_QUERY', message, { cause })
    }
  }
  const entries = [...calls.values()]
  const blame = (error: unknown, index: number) => {
    const { call, position } = entries[index]!
    return locate(
      error,
      `preparing statement ${position}: ${excerpt(summarizeSql(call.text.sql).maskedText)}`,
    )
  }
  let characters = 0
  const keep = entries.slice(0, context.statementCacheSize).filter(({ call }) => {
    characters += call.text.sql.length
    return characters <= MOST_CACHED_SIZE
  }).length

  const prepare = async (runner: Runner, job: Job) => {
    // Nothing may be named until it is known whether a pooler is in between.
    if (context.statements !== 'unnamed' && runner.statements.probe.pooler === undefined)
      await Preamble.of(runner, job, true)!.send()
    for (const { call } of entries) call.text.notePreparedAhead()
    const uses = entries.map(({ call }) => call)
    await describeAhead(runner, job, uses, { purpose: 'run', keep, blame })
  }
  const limit = Interruption.of(undefined, context.timeoutMs)
  try {
    const options = { trace, settings, carriesPreamble: true, changesSession: false }
    await new Task(options, prepare).submitTo(dispatcher, limit)
  } finally {
    limit?.dispose()
  }
}
