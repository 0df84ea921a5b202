export function escapeIdentifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`
}

/** Right under either value of `standard_conforming_strings`. What is no string becomes the empty one. */
export function escapeLiteral(text: string): string {
  if (typeof text !== 'string') return "''"
  const quoted = `'${text.replace(/['\\]/g, '$&$&')}'`
  return text.includes('\\') ? ` E${quoted}` : quoted
}
