export function copyOf(value) {
  if (Buffer.isBuffer(value)) return Buffer.from(value)
  return Array.isArray(value) ? value.map(copyOf) : structuredClone(value)
}

/** Overwrites a value in place, as a caller may that reuses its objects once the call has returned. */
export function spoil(value) {
  if (Buffer.isBuffer(value)) value.fill(0xee)
  else if (value instanceof Date) value.setTime(0)
  else if (value && typeof value === 'object') {
    for (const key of Object.keys(value)) {
      spoil(value[key])
      value[key] = 99
    }
  }
}
