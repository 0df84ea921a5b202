import { createHash } from 'node:crypto'

const RSA_PSS = '2a864886f70d01010a'

/** The hash for each algorithm's OID. RFC 5929 puts SHA-256 in the place of MD5 and SHA-1. */
const HASHES = new Map([
  // RSA
  ['2a864886f70d010104', 'sha256'],
  ['2a864886f70d010105', 'sha256'],
  ['2a864886f70d01010b', 'sha256'],
  ['2a864886f70d01010c', 'sha384'],
  ['2a864886f70d01010d', 'sha512'],
  ['2a864886f70d01010e', 'sha224'],
  // ECDSA
  ['2a8648ce3d0401', 'sha256'],
  ['2a8648ce3d040301', 'sha224'],
  ['2a8648ce3d040302', 'sha256'],
  ['2a8648ce3d040303', 'sha384'],
  ['2a8648ce3d040304', 'sha512'],
  // The hashes themselves, as the parameters of RSA-PSS name them
  ['2b0e03021a', 'sha256'],
  ['608648016503040201', 'sha256'],
  ['608648016503040202', 'sha384'],
  ['608648016503040203', 'sha512'],
  ['608648016503040204', 'sha224'],
])

/**
 * The `tls-server-end-point` data of a DER certificate: its digest under the hash that signed it.
 * Undefined when the signature has no such hash, as with Ed25519.
 */
export function serverEndPoint(certificate: Buffer): Buffer | undefined {
  const signedPart = element(element(certificate).content)
  const algorithm = element(element(signedPart.rest).content)
  let hash = HASHES.get(algorithm.content.toString('hex'))
  if (algorithm.content.toString('hex') === RSA_PSS) {
    const parameters = element(algorithm.rest).content
    const named = parameters[0] === 0xa0 && element(element(element(parameters).content).content).content
    hash = named ? HASHES.get(named.toString('hex')) : 'sha256'
  }
  return hash ? createHash(hash).update(certificate).digest() : undefined
}

/** Splits off the first DER element. Malformed input gives empty parts. */
function element(der: Buffer): { content: Buffer; rest: Buffer } {
  const first = der[1] ?? 0
  const start = 2 + (first > 0x7f ? first & 0x7f : 0)
  const length = first > 0x7f ? der.subarray(2, start).reduce((sum, byte) => sum * 256 + byte, 0) : first
  return { content: der.subarray(start, start + length), rest: der.subarray(start + length) }
}
