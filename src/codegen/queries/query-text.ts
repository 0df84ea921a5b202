import { findNamedReferences, type NamedReference, numberReferences } from '../../sql/named-references.js'
import { Diagnostic } from '../files/diagnostic.js'
import type { SourceFile } from '../files/source-file.js'

/** One statement of a file, as the server gets it. */
export interface QueryText {
  /** With `$n` for each `@name`. */
  readonly sql: string
  /** `names[0]` is `$1`. Empty for a statement that is written with `$n`. */
  readonly names: readonly string[]
  /** With offsets into the file. */
  readonly references: readonly NamedReference[]
  /** Each `<@name` and the like that was taken as an operator, with offsets into the file. */
  readonly operators: readonly NamedReference[]
  /** The place in the file of an index into `sql`. */
  sourceOffset(index: number): number
}

export function toQueryText(file: SourceFile, start: number, end: number): QueryText {
  const source = file.text.slice(start, end)
  const found = findNamedReferences(source)
  // No values are given here, so `a<@b` is an argument when the statement has a plain `@b` too.
  const certain = new Set(found.references.filter(({ ambiguous }) => !ambiguous).map(({ name }) => name))
  const references = found.references.filter(({ name }) => certain.has(name))
  if (found.positional && references.length > 0) {
    throw new Diagnostic(`${found.positional.text} cannot be mixed with named arguments`, {
      file,
      offset: start + found.positional.start,
      hint: 'Give this argument a name too.',
    })
  }
  const { sql, names, placeholders } = numberReferences(source, references)
  const inFile = (reference: NamedReference) => ({
    ...reference,
    start: start + reference.start,
    end: start + reference.end,
  })
  return {
    sql,
    names,
    references: references.map(inFile),
    operators: found.references.filter(({ name }) => !certain.has(name)).map(inFile),
    sourceOffset(index) {
      let shift = 0
      for (const [at, reference] of references.entries()) {
        const { length } = placeholders[at]!
        if (index + shift < reference.start + length) return start + Math.min(index + shift, reference.start)
        shift += reference.end - reference.start - length
      }
      return start + index + shift
    },
  }
}
