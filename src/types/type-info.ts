/** What `pg_type` says of a type. `inner` is the OID of its element, its base type or its bounds. */
export type TypeInfo = { readonly schema: string; readonly name: string } & (
  | { readonly kind: 'base' }
  /** Newer than the transaction's snapshot, and neither an array nor a domain. */
  | { readonly kind: 'unseen' }
  | { readonly kind: 'enum'; readonly labels: readonly string[] }
  | { readonly kind: 'array'; readonly inner: number; readonly delimiter: string }
  | { readonly kind: 'domain' | 'range' | 'multirange'; readonly inner: number }
  | { readonly kind: 'composite'; readonly fields: readonly { name: string; oid: number }[] }
)
