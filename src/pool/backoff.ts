const FIRST_DELAY_MS = 25
const LONGEST_DELAY_MS = 1000

/** How long to wait before connecting again. The jitter keeps many clients from returning all at once. */
export function reconnectDelayMs(failures: number): number {
  return Math.min(LONGEST_DELAY_MS, FIRST_DELAY_MS * 2 ** (failures - 1)) * (0.5 + Math.random() / 2)
}
