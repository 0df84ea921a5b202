import { createPool } from 'pgloom'
import { onTestFinished } from 'vitest'

const PAIRS = ['query', 'batch', 'copy', 'prepare', 'connect', 'acquire', 'transaction', 'pool']

/** A tracer with every hook. `work` has an entry for each start, which is also that start's state. */
export function recorder() {
  const work = []
  const tracer: any = {
    batchItem: (entry, event) => entry.items.push(event),
    release: (entry, event) => entry.releases.push(event),
  }
  for (const name of PAIRS) {
    tracer[`${name}Start`] = (start) => {
      work.push({ name, start, ends: [], items: [], releases: [] })
      return work.at(-1)
    }
    tracer[`${name}End`] = (entry, event) => entry.ends.push(event)
  }
  const all = (name) => work.filter((entry) => entry.name === name)
  /** What has not ended exactly once, and each acquire that was not released as often as it succeeded. */
  const unbalanced = () =>
    work.filter(
      ({ name, ends, releases }) =>
        ends.length !== 1 || releases.length !== (name === 'acquire' && !ends[0].error ? 1 : 0),
    )
  return { tracer, work, all, unbalanced }
}

export function openPool(url, options) {
  const pool = createPool(url, options)
  onTestFinished(() => pool.end({ timeoutMs: 1000 }))
  return pool
}

export async function collect(rows) {
  const all = []
  for await (const row of rows) all.push(row)
  return all
}
