// A CPU profile of the calling process.
import { writeFileSync } from 'node:fs'

let session

export async function startProfile() {
  const { Session } = await import('node:inspector/promises')
  session = new Session()
  session.connect()
  await session.post('Profiler.enable')
  await session.post('Profiler.setSamplingInterval', { interval: 250 })
  await session.post('Profiler.start')
}

/** Writes the profile to `file`, and gives a summary of the functions with the most self time. */
export async function stopProfile(file) {
  const { profile } = await session.post('Profiler.stop')
  writeFileSync(file, JSON.stringify(profile))

  const frames = new Map(profile.nodes.map(({ id, callFrame }) => [id, callFrame]))
  const root = new URL('..', import.meta.url).href
  const samples = new Map()
  let total = 0
  for (const id of profile.samples) {
    const { functionName, url, lineNumber } = frames.get(id)
    if (functionName === '(idle)') continue
    const place = `${functionName || '(anonymous)'}${url && `  ${url.replace(root, '')}:${lineNumber + 1}`}`
    samples.set(place, (samples.get(place) ?? 0) + 1)
    total++
  }
  const top = [...samples].sort(([, a], [, b]) => b - a).slice(0, 25)
  return [
    `\n${file}: self time, of ${total} samples that were not idle`,
    ...top.map(([place, count]) => `${((count / total) * 100).toFixed(1).padStart(6)}%  ${place}`),
  ].join('\n')
}
