import type { PgCodecs } from 'drizzle-orm/pg-core'
import * as pgCore from 'drizzle-orm/pg-core'

// biome-ignore lint/suspicious/noExplicitAny: each reader knows what its type is decoded to
type Reader = (value: any) => unknown

/** Column types whose arrays pgloom has parsed, with what turns one value into the column's. */
const parsedArrays: Record<string, Reader> = {
  bigint: BigInt,
  bigserial: BigInt,
  'bigint:number': Number,
  'bigserial:number': Number,
  'bigint:string': String,
  'point:tuple': ({ x, y }) => [x, y],
}

/** The same for those whose arrays `driverTypes` leaves as text. */
const textArrays: Record<string, Reader> = {
  'numeric:number': Number,
  'numeric:bigint': BigInt,
  line: pgCore.parseLineABC,
  'line:tuple': pgCore.parseLineTuple,
  vector: pgCore.parsePgVector,
  halfvec: pgCore.parsePgVector,
}

const geometries = {
  'geometry(point)': pgCore.parseGeometryXY,
  'geometry(point):tuple': pgCore.parseGeometryTuple,
}
const keptAsText = ['bit', 'numeric', 'interval', 'date:string', 'timestamp:string', 'timestamptz:string']

const codecsOf = <Read>(readers: Record<string, Read>, forArrays: (read: Read) => object) =>
  Object.fromEntries(
    Object.entries(readers).map(([type, read]) => [type, { normalize: read, ...forArrays(read) }]),
  )

const toJson = (value: unknown) => JSON.stringify(value)
const json = { normalizeParam: toJson, normalizeParamArray: pgCore.arrayCompatNormalizeInput(toJson, true) }
const strings = { normalizeArray: pgCore.parsePgArrayOfStrings }
const instant = { normalize: pgCore.textToDate, normalizeArray: pgCore.textToDatePgArray }

/**
 * How Drizzle's columns read the values of `driverTypes`. They do what Drizzle's `nodePgCodecs` do, whose module
 * 0.45 lacks: importing it would hide the error that names the right adapter.
 */
export const defaultCodecs: PgCodecs = pgCore.refineGenericPgCodecs({
  ...codecsOf(parsedArrays, (read) => ({ normalizeArray: pgCore.arrayCompatNormalize(read) })),
  ...codecsOf(textArrays, (read) => ({ normalizeArray: pgCore.parsePgArrayAndNormalize(read) })),
  ...codecsOf<Reader>(geometries, (read) => ({
    normalizeArray: pgCore.parseGeometryArrayAndNormalize(read),
    normalizeParamArray: pgCore.makeGeometryArray,
  })),
  ...Object.fromEntries(keptAsText.map((type) => [type, strings])),
  date: instant,
  timestamptz: instant,
  timestamp: { normalize: pgCore.textToDateWithTz, normalizeArray: pgCore.textToDateWithTzPgArray },
  json,
  jsonb: json,
  enum: { ...strings, normalizeParamArray: (value) => pgCore.makePgArray(value) },
  macaddr8: { ...strings, castArrayInJson: pgCore.castToTextArr },
  sparsevec: { normalizeArray: (text) => pgCore.parsePgArray(text) },
})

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
