/** Knows the four usual tags by their first three letters, which spares making a string. */
export function dataCommand(buffer: Buffer, start: number): string | undefined {
  switch ((buffer[start]! << 16) | (buffer[start + 1]! << 8) | buffer[start + 2]!) {
    case 0x53454c:
      return 'SELECT'
    case 0x494e53:
      return 'INSERT'
    case 0x555044:
      return 'UPDATE'
    case 0x44454c:
      return 'DELETE'
    default:
      return undefined
  }
}

/** The number that ends a command tag, if one does. */
export function tagCount(buffer: Buffer, start: number, end: number): number | undefined {
  let count = 0
  let at = end - 1
  for (let scale = 1; at >= start && buffer[at]! >= 0x30 && buffer[at]! <= 0x39; at--, scale *= 10) {
    count += (buffer[at]! - 0x30) * scale
  }
  return at === end - 1 ? undefined : count
}
