import type { PgCodecs } from 'drizzle-orm/pg-core'

/**
 * Lets codecs that were written for node-postgres, such as Drizzle's own, read pgloom's values. Those
 * differ only for an array of an enum, which node-postgres leaves as text and pgloom parses.
 */
export function adaptCodecs(codecs: PgCodecs): PgCodecs {
  const normalize = codecs.enum?.normalizeArray
  if (!normalize) return codecs
  return {
    ...codecs,
    enum: {
      ...codecs.enum,
      normalizeArray: (value, dimensions) =>
        normalize(Array.isArray(value) ? arrayText(value) : value, dimensions),
    },
  }
}

function arrayText(array: unknown[]): string {
  const items = array.map((item) => {
    if (Array.isArray(item)) return arrayText(item)
    return item === null ? 'NULL' : `"${String(item).replace(/["\\]/g, '\\$&')}"`
  })
  return `{${items.join(',')}}`
}
