import { operations } from './operations.js'
import { median } from './statistics.js'
import { Worker } from './worker.js'
import { entrants } from './workloads.js'

/**
 * Runs the named entrants on one workload, taking turns. Gives each one's medians over the rounds:
 * `rate` per second, `cpu` in µs per operation and `p99` in ms, with `peak` in MB and the rate's `spread`.
 */
export async function runContest(workload, names, { url, admin, node, rounds, seconds, profile }) {
  const { reset, stored } = operations[workload.operation]
  const contestants = []

  const turn = async ({ name, worker }, length) => {
    if (reset) await admin.query(reset)
    const result = await worker.call('turn', length).catch((cause) => {
      throw new Error(`${name}: ${cause.message}`)
    })
    const found = stored ? Number((await admin.query(stored)).rows[0].count) : result.written
    if (found !== result.written) throw new Error(`${name}: ${result.written} writes stored ${found}`)
    return result
  }

  try {
    for (const name of names) {
      const contestant = { name, worker: await Worker.start('./contestant.js', node), turns: [] }
      contestants.push(contestant)
      await contestant.worker.call('open', url, workload, entrants[name])
      await turn(contestant, workload.warmUpSeconds ?? Math.min(1, 2 * seconds))
    }
    if (profile) for (const { worker } of contestants) await worker.call('startProfile')
    for (let round = 0; round < rounds; round++) {
      // Each round starts with another entrant.
      for (let index = 0; index < contestants.length; index++) {
        const contestant = contestants[(round + index) % contestants.length]
        contestant.turns.push(await turn(contestant, seconds))
      }
    }
    for (const { name, worker } of profile ? contestants : []) {
      console.log(await worker.call('stopProfile', `${workload.name}.${name}.cpuprofile`))
    }
  } finally {
    await Promise.all(contestants.map(({ worker }) => worker.stop()))
  }

  return contestants.map(({ name, turns }) => {
    const all = (measure) => turns.map((result) => result[measure])
    const rate = median(all('rate'))
    return {
      name,
      ...entrants[name],
      rate,
      spread: (Math.max(...all('rate')) - Math.min(...all('rate'))) / rate,
      cpu: median(all('cpu')),
      p99: median(all('p99')),
      peak: Math.max(...all('peak')),
    }
  })
}
