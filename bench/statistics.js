import { existsSync, readFileSync } from 'node:fs'

export function median(values) {
  const sorted = Float64Array.from(values).sort()
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** Microseconds of CPU that all threads of this process have used. */
export function cpuMicros() {
  const { user, system } = process.cpuUsage()
  return user + system
}

/** The most that this process has had resident. On Linux `maxRSS` starts from the parent's size. */
export function peakMegabytes() {
  const status = existsSync('/proc/self/status') ? readFileSync('/proc/self/status', 'utf8') : ''
  return ((/VmHWM:\s*(\d+)/.exec(status)?.[1] ?? process.resourceUsage().maxRSS) * 1024) / 1e6
}
