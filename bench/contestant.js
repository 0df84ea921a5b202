// One entrant on one workload, in a process of its own.
import { register } from 'node:module'
import { operations } from './operations.js'
import { cpuMicros, peakMegabytes } from './statistics.js'

const latencies = new Float64Array(2 ** 18)
let workload
let client
let querySpans
let calls = 0

export async function open(url, chosen, entrant) {
  workload = chosen
  if (workload.builder === 'drizzle-v1') register('./drizzle-v1-hook.js', import.meta.url)
  if (workload.traced) querySpans = (await import('./tracing-sdk.js')).startTracing()
  client = await (await import(`./entrants/${entrant.module}.js`)).open(url, workload, entrant)
}

/** Keeps the workload's callers busy for `seconds`. The last result is checked in full, off the clock. */
export async function turn(seconds) {
  const operation = operations[workload.operation]
  const { input, check, writes } = operation
  const call = operation.call?.(client) ?? client[workload.operation]
  let count = 0
  let written = 0
  let lastResult
  let lastArgument

  const cpuBefore = cpuMicros()
  const start = performance.now()
  const deadline = start + seconds * 1000
  const caller = async () => {
    let before = performance.now()
    do {
      const argument = input(calls++)
      const result = await call(argument)
      const after = performance.now()
      latencies[count++ % latencies.length] = after - before
      before = after
      check?.(result, argument, false)
      written += writes ? writes(argument) : 1
      if (after < deadline) continue
      lastResult = result
      lastArgument = argument
    } while (before < deadline)
  }
  await Promise.all(Array.from({ length: workload.callers }, caller))
  const elapsed = performance.now() - start
  const cpu = cpuMicros() - cpuBefore

  check?.(lastResult, lastArgument, true)
  if (querySpans && querySpans() < calls) throw new Error(`${calls} queries made ${querySpans()} spans`)
  const sorted = latencies.subarray(0, count).sort()
  return {
    written,
    rate: (count / elapsed) * 1000,
    cpu: cpu / count,
    p99: sorted[Math.ceil(sorted.length * 0.99) - 1],
    peak: peakMegabytes(),
  }
}
