import { isWordCharacter, type Token } from '../../sql/lexer.js'
import type { NamedReference } from '../../sql/named-references.js'
import type { SourceFile } from '../files/source-file.js'
import type { Presence, Reference, References } from './references.js'

/** Where the value of one `$n` comes from. */
export interface Parameter {
  /** The argument: a name, or `$1` where that is written beside names. */
  readonly name: string
  readonly form: 'value' | 'list' | 'object' | 'rows'
  /** For an object or rows. */
  readonly field: string | undefined
  readonly presence: Presence
  /** Its first use in the file. */
  readonly offset: number
}

/** A statement as the server gets it. */
export interface Statement {
  readonly sql: string
  /** The place in the file of an index into `sql`. */
  sourceOffset(index: number): number
}

/** One statement of a file, and the numbers that its arguments get. */
export class QueryText {
  readonly references: readonly Reference[]
  /** Each `<@name` and the like that was taken as an operator. */
  readonly operators: readonly NamedReference[]
  /** By number. Empty for a statement that is written with `$n` alone. */
  readonly parameters = new Map<number, Parameter>()
  readonly #file: SourceFile
  readonly #start: number
  readonly #end: number

  /** The text starts at `start`, which is before the first token where a comment leads. */
  constructor(file: SourceFile, start: number, tokens: readonly Token[], found: References) {
    this.#file = file
    this.#start = start
    this.#end = tokens.at(-1)!.end
    this.references = found.references
    this.operators = found.operators
    if (!found.references.some(({ form }) => form !== 'embed' && form !== 'colon')) return

    for (const { kind, text, start: offset } of tokens) {
      const number = Number(text.slice(1))
      if (kind !== 'parameter' || this.parameters.has(number)) continue
      this.parameters.set(number, {
        name: `$${number}`,
        form: 'value',
        field: undefined,
        presence: 'required',
        offset,
      })
    }
    for (const reference of found.references) this.#number(reference)
  }

  /** 0 for an argument that the statement does not have. */
  numberOf(name: string, field?: string): number {
    for (const [number, each] of this.parameters)
      if (each.name === name && each.field === field) return number
    return 0
  }

  /** `special` can give a reference other text than its own, which for rows is one row, and for a table is `t.*`. */
  render(special: (reference: Reference) => string | undefined = () => undefined): Statement {
    const { text } = this.#file
    const replaced: { reference: Reference; start: number; end: number }[] = []
    let sql = ''
    let copied = this.#start
    for (const reference of this.references) {
      sql += text.slice(copied, reference.start)
      const start = sql.length
      const replacement = special(reference) ?? this.#replacement(reference)
      // Without the space, `limit@n` would become the one word `limit$1`, and `a||b` before `=` one operator.
      const fuses = isWordCharacter(sql.at(-1)) || (reference.form === 'list' && /[^\s(]$/.test(sql))
      sql += fuses ? ` ${replacement}` : replacement
      replaced.push({ reference, start, end: sql.length })
      copied = reference.end
      if (reference.form !== 'colon' && isWordCharacter(text[copied])) sql += ' '
    }
    return {
      sql: sql + text.slice(copied, this.#end),
      sourceOffset: (index) => {
        const last = replaced.findLast(({ start }) => start <= index)
        if (!last) return this.#start + index
        return index < last.end ? last.reference.start : last.reference.end + index - last.end
      },
    }
  }

  #replacement(reference: Reference): string {
    const placeholder = (field?: string) => `$${this.numberOf(reference.name, field)}`
    switch (reference.form) {
      case 'value':
        return placeholder()
      case 'list':
        return reference.comparison
          ? `${reference.comparison} (${placeholder()}${reference.cast ?? ''})`
          : placeholder()
      case 'object':
      case 'rows': {
        const row = `(${reference.fields.map(({ name }) => placeholder(name)).join(', ')})`
        if (reference.form === 'object') return row
        return { values: `values ${row}`, in: `(${row})`, rows: `, ${row}` }[reference.after]
      }
      case 'writtenRows':
        return 'values'
      case 'embed':
        return `${reference.table}.*`
      case 'colon':
        return ':'
    }
  }

  #number(reference: Reference): void {
    const { name, form, start: offset } = reference
    if (form === 'embed' || form === 'colon' || form === 'writtenRows') return
    if (form === 'value' || form === 'list') {
      this.#add({
        name,
        form,
        field: undefined,
        presence: form === 'list' ? 'required' : reference.presence,
        offset,
      })
      return
    }
    for (const field of reference.fields) {
      this.#add({ name, form, field: field.name, presence: field.required ? 'required' : 'optional', offset })
    }
  }

  #add(parameter: Parameter): void {
    let number = this.numberOf(parameter.name, parameter.field)
    const known = this.parameters.get(number)
    if (!known) {
      for (number = 1; this.parameters.has(number); ) number++
      this.parameters.set(number, parameter)
      return
    }
    // One `sqlc.narg` makes an argument nullable, and one `!` makes it required.
    const presences = [known.presence, parameter.presence]
    const presence = (['nullable', 'required', 'optional'] as const).find((each) => presences.includes(each))!
    this.parameters.set(number, { ...known, presence, form: parameter.form === 'list' ? 'list' : known.form })
  }
}
