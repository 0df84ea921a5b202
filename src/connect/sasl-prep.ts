/**
 * The characters that SASLprep forbids and normalization would hide: two tone marks, and those with a
 * decomposition that Unicode 3.2 did not have yet. PostgreSQL looks for them before it normalizes,
 * the library after. A range may span other characters that are forbidden anyway.
 */
const FORBIDDEN_AS_TYPED = (
  '340-341 3f9-3f9 10fc-10fc 1d2c-1dbf 2090-209c 213b-213c 2150-2152 2189-2189 2c7c-2d6f 321d-321e ' +
  '3244-3250 327c-327e 32cc-32cf 32ff-32ff 3377-337a 33de-33df 33ff-33ff a69c-ab69 fa2e-fa2f fa6b-fad9 ' +
  'fe10-fe19 fe47-fe48 10781-1cfff 1d4c1-1d4c1 1d6a4-1d6a5 1d7ca-1d7cb 1d800-1ffff'
).replace(/(\w+) ?/g, '\\u{$1}')

/** A password as the server prepared it for SCRAM. One that SASLprep forbids is used as it is. */
export async function saslPrep(password: string): Promise<string> {
  if (Buffer.byteLength(password) === password.length) return password
  if (new RegExp(`[${FORBIDDEN_AS_TYPED}]`, 'u').test(password)) return password
  const { saslprep } = (await import('@mongodb-js/saslprep')).default
  try {
    return saslprep(password) || password
  } catch {
    return password
  }
}
