/**
 * The JavaScript value that a type decodes to, NULL aside. A domain has its base type's shape. Every value
 * of a shape is also a valid argument, except that JSON needs `json()` for strings and null.
 */
export type ValueShape =
  | { readonly kind: 'boolean' | 'string' | 'bigint' | 'buffer' }
  /** Unless `integer`, it may be NaN or ±Infinity. */
  | { readonly kind: 'number'; readonly integer: boolean }
  /** A `Date`, or the number ±Infinity. */
  | { readonly kind: 'date' }
  /** An `Interval`, or from PostgreSQL 17 on the number ±Infinity. */
  | { readonly kind: 'interval' }
  /** Whatever `JSON.parse` gives, null included. */
  | { readonly kind: 'json' }
  | { readonly kind: 'enum'; readonly labels: readonly string[] }
  /**
   * A PostgreSQL array. Its type does not say whether elements are null, nor how many dimensions it has.
   * A vector is `dense`: it has one dimension and no nulls.
   */
  | { readonly kind: 'array'; readonly element: ValueShape; readonly dense?: boolean }
  /** A composite, whose fields are all `nullable`, or a point or circle, whose fields are not. */
  | { readonly kind: 'object'; readonly fields: readonly FieldShape[] }
  /** A `Range<bound>`, or a flat array of them without nulls. */
  | { readonly kind: 'range' | 'multirange'; readonly bound: ValueShape }
  /** What the user's codec for this type returns. */
  | { readonly kind: 'custom'; readonly typeName: string }

export interface FieldShape {
  readonly name: string
  readonly shape: ValueShape
  readonly nullable: boolean
}
