/** An array of names as SQL. In hexadecimal, each is text whatever it holds and however the session reads strings. */
export function namesArray(names: readonly string[]): string {
  const items = names.map(
    (name) =>
      `pg_catalog.convert_from(pg_catalog.decode('${Buffer.from(name).toString('hex')}', 'hex'), 'UTF8')`,
  )
  return `array[${items.join(', ')}]::pg_catalog.name[]`
}
