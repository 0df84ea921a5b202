/** Parses the server's text form of an array of any depth. `element` gets null for NULL. */
export function parseArray(text: string, element: (text: string | null) => unknown): unknown[] {
  // The text starts with its bounds when they do not start at 1.
  let at = text.indexOf('{')

  function dimension(): unknown[] {
    const items: unknown[] = []
    for (at++; at < text.length && text[at] !== '}'; ) {
      items.push(text[at] === '{' ? dimension() : element(text[at] === '"' ? quoted() : bare()))
      if (text[at] === ',') at++
    }
    at++
    return items
  }

  function quoted(): string {
    let value = ''
    let start = ++at
    for (; at < text.length && text[at] !== '"'; at++) {
      if (text[at] !== '\\') continue
      value += text.slice(start, at)
      start = ++at
    }
    return value + text.slice(start, at++)
  }

  function bare(): string | null {
    const start = at
    while (at < text.length && text[at] !== ',' && text[at] !== '}') at++
    const value = text.slice(start, at)
    return value === 'NULL' ? null : value
  }

  return dimension()
}
