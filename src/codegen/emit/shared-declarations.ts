/** What the code of several queries may need. */
const SHARED = {
  ArrayOf: 'type ArrayOf<Element> = readonly (Element | null | ArrayOf<Element>)[]',
  Json: 'type Json = string | number | boolean | null | Json[] | { [key: string]: Json }',
  $json: `const $json: z.ZodType<Json> = z.lazy(() =>
  z.union([z.string(), $float, z.boolean(), z.null(), z.array($json), z.record(z.string(), $json)]),
)`,
  $float: "const $float = z.custom<number>((value) => typeof value === 'number', 'expected a number')",
  $infinite: `const $infinite = z.custom<number>((value) => value === Infinity || value === -Infinity)`,
  // A name of its own, or declarations would have to name a package that the user may be unable to reach.
  $interval: `interface Interval extends pgloom.Interval {}
const $interval = z.custom<Interval>(
  (value) => typeof value === 'object' && value !== null && 'toISO' in value,
  'expected an interval',
)`,
  $buffer: "const $buffer = z.custom<Buffer>((value) => Buffer.isBuffer(value), 'expected a Buffer')",
  $element: `// In an array argument, a bare array would be taken for a further dimension.
const $element = <Value>(value: Value) => (globalThis.Array.isArray(value) ? pgloom.json(value) : value)`,
  $positional: `// Rows that are read by position would be misread once a table's columns have changed.
function $positional<Row extends unknown[]>(rows: Row[], columns: number): Row[] {
  const found = rows[0]?.length ?? columns
  if (found === columns) return rows
  throw new pgloom.PgloomError('STALE_GENERATED_CODE', \`expected \${columns} columns, but got \${found}; run pgloom gen again\`)
}`,
  $onlyRow: `function $onlyRow<Row>({ rows }: pgloom.QueryResult<Row>, index: number): Row {
  if (rows.length === 1) return rows[0] as Row
  const message = \`expected one row for item \${index} of the batch, but got \${rows.length || 'none'}\`
  throw new pgloom.PgloomError(rows.length > 1 ? 'TOO_MANY_ROWS' : 'NO_ROWS', message)
}`,
  $copyRows: `function $copyRows<Args>(items: Iterable<Args> | AsyncIterable<Args>, toRow: (args: Args) => unknown[]) {
  function* now(source: Iterable<Args>) {
    for (const args of source) yield toRow(args)
  }
  async function* later() {
    for await (const args of items) yield toRow(args)
  }
  return globalThis.Symbol.asyncIterator in items ? later() : now(items as Iterable<Args>)
}`,
}

type Name = keyof typeof SHARED

/** The declarations that one generated file needs. */
export class SharedDeclarations {
  readonly #used = new Set<string>()

  /** Those asked for so far. */
  get code(): string[] {
    return Object.entries(SHARED).flatMap(([name, code]) => (this.#used.has(name) ? [code] : []))
  }

  /** Gives `name`, and notes that the file needs it and what it refers to. */
  use(name: Name, ...needed: Name[]): string {
    for (const each of [name, ...needed]) this.#used.add(each)
    return name
  }
}
