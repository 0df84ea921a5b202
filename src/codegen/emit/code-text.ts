// Every piece of a user's text enters the generated code through one of these.

const escapeCharacter = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`

export function stringLiteral(text: string): string {
  return `'${text.replace(/['\\]/g, '\\$&').replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, escapeCharacter)}'`
}

/** Keeps the text's lines as lines. */
export function templateLiteral(text: string): string {
  const escaped = text.replace(/[`\\]|\$(?=\{)/g, '\\$&')
  return `\`${escaped.replace(/(?![\n\t])[\p{Cc}\p{Zl}\p{Zp}]/gu, escapeCharacter)}\``
}

const isPlainName = (name: string) => /^[A-Za-z_$][\w$]*$/.test(name)

/** A property's name in a type. */
export function propertyName(name: string): string {
  return isPlainName(name) ? name : stringLiteral(name)
}

/** A property's name in an object literal, where a bare `__proto__` would set the prototype. */
export function propertyKey(name: string): string {
  return name === '__proto__' ? `[${stringLiteral(name)}]` : propertyName(name)
}

export function propertyAccess(object: string, name: string): string {
  return isPlainName(name) ? `${object}.${name}` : `${object}[${stringLiteral(name)}]`
}

/** The lines of a JSDoc comment; none for no text. */
export function docComment(text: readonly string[]): string[] {
  const joined = text.join('\n').replaceAll('*/', '*\\/').trim()
  if (joined === '') return []
  if (!joined.includes('\n')) return [`/** ${joined} */`]
  return ['/**', ...joined.split('\n').map((line) => ` * ${line}`.trimEnd()), ' */']
}

export function indent(lines: readonly string[]): string[] {
  return lines.map((line) => `  ${line}`)
}

export function block(opening: string, lines: readonly string[], closing: string): string[] {
  return [opening, ...indent(lines), closing]
}
