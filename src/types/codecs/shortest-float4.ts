const single = new Float32Array(1)
const singleBits = new Int32Array(single.buffer)

const SMALLEST_NORMAL_BITS = 0x0080_0000
const LARGEST_BITS = 0x7f7f_ffff

/** The powers of ten that a double holds exactly. */
const POWERS = Array.from({ length: 23 }, (_, exponent) => Number(`1e${exponent}`))

function fromBits(bits: number): number {
  singleBits[0] = bits
  return single[0]!
}

/** The double nearest to `digits` × 10^`exponent`. */
function decimal(digits: number, exponent: number): number {
  if (Math.abs(exponent) >= POWERS.length) return Number(`${digits}e${exponent}`)
  return exponent < 0 ? digits / POWERS[-exponent]! : digits * POWERS[exponent]!
}

/** The sign of `digits` × 10^`exponent` − `bound`, for when doubles are too coarse to tell. */
function compareExactly(digits: number, exponent: number, bound: number): number {
  const left = BigInt(digits) * 10n ** BigInt(Math.max(exponent, 0)) * 2n ** 151n
  const right = BigInt(bound * 2 ** 151) * 10n ** BigInt(Math.max(-exponent, 0))
  return left < right ? -1 : left > right ? 1 : 0
}

function isBetween(digits: number, exponent: number, lower: number, upper: number): boolean {
  const value = decimal(digits, exponent)
  if (value === lower) return compareExactly(digits, exponent, lower) > 0
  if (value === upper) return compareExactly(digits, exponent, upper) < 0
  return value > lower && value < upper
}

/**
 * The number that PostgreSQL prints for the float4 with these bits: the shortest decimal that is nearer to it
 * than to any other float4. Widening alone would turn 0.1 into 0.10000000149011612.
 */
export function shortestFloat4(signedBits: number): number {
  const bits = signedBits & 0x7fff_ffff
  if (bits === 0 || bits > LARGEST_BITS) return fromBits(signedBits)
  const value = fromBits(bits)
  const lower = (value + fromBits(bits - 1)) / 2
  const upper = (value + (bits === LARGEST_BITS ? 2 ** 128 : fromBits(bits + 1))) / 2
  const sign = signedBits < 0 ? -1 : 1
  // Only one decimal of up to six digits can lie that near to a normal float4, so the search starts there.
  let exponent = Math.floor(Math.log10(value)) - (bits < SMALLEST_NORMAL_BITS ? 0 : 5)
  for (; ; exponent--) {
    const scaled = exponent < 0 ? value * decimal(1, -exponent) : value / decimal(1, exponent)
    const below = Math.floor(scaled)
    const belowFits = isBetween(below, exponent, lower, upper)
    const aboveFits = isBetween(below + 1, exponent, lower, upper)
    if (belowFits && aboveFits) {
      const pastHalf = scaled - below - 0.5
      const side = Math.abs(pastHalf) > 1e-5 ? pastHalf : -compareExactly(below * 10 + 5, exponent - 1, value)
      return sign * decimal(side > 0 || (side === 0 && below % 2 === 1) ? below + 1 : below, exponent)
    }
    if (belowFits || aboveFits) return sign * decimal(belowFits ? below : below + 1, exponent)
  }
}
