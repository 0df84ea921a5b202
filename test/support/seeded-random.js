/** Returns a function that gives whole numbers below its argument. Its `pick` gives one of a list. */
export function seededRandom(seed) {
  let state = Math.imul(seed, 0x9e3779b1) >>> 0 || 1
  const random = (bound) => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return Math.floor(((state >>> 0) / 2 ** 32) * bound)
  }
  return Object.assign(random, { pick: (list) => list[random(list.length)] })
}
