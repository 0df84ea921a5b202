import { PgloomError } from '../errors.js'

interface Issue {
  readonly message: string
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
}

type Verdict<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] }

/** The part of the Standard Schema interface that pgloom uses. zod, Valibot and ArkType implement it. */
export interface StandardSchema<Output = unknown> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Verdict<Output> | Promise<Verdict<Output>>
  }
}

/** @internal The rows as the schema gives them back. `firstRow` counts the rows of a stream's earlier chunks. */
export async function validateRows(
  schema: StandardSchema,
  rows: unknown[],
  firstRow = 0,
): Promise<unknown[]> {
  const valid: unknown[] = []
  for (const row of rows) {
    const pending = schema['~standard'].validate(row)
    const verdict = pending instanceof Promise ? await pending : pending
    if (verdict.issues) throw invalidRow(firstRow + valid.length, verdict.issues)
    valid.push(verdict.value)
  }
  return valid
}

function invalidRow(rowIndex: number, issues: readonly Issue[]): PgloomError {
  const reasons = issues.map(({ message, path = [] }) => {
    const keys = path.map((step) => String(typeof step === 'object' ? step.key : step))
    return keys.length > 0 ? `column ${JSON.stringify(keys.join('.'))}: ${message}` : message
  })
  const message = `row ${rowIndex + 1} does not match the schema: ${reasons.join('; ')}`
  return Object.assign(new PgloomError('INVALID_ROW', message), { rowIndex, issues })
}
