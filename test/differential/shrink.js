// Makes a failing program smaller.

/** Lists that are a little simpler than `steps`, the boldest first. None is empty. */
function* simpler(steps) {
  for (let size = steps.length >> 1; size >= 1; size >>= 1) {
    for (let end = steps.length; end > 0; end -= size) {
      yield [...steps.slice(0, Math.max(0, end - size)), ...steps.slice(end)]
    }
  }
  for (const [index, step] of steps.entries()) {
    const changed = (fields) => steps.with(index, { ...step, ...fields })
    for (const inner of simpler(step.steps ?? [])) yield changed({ steps: inner })
    for (const items of simpler(step.items ?? [])) yield changed({ items })
    if (step.times > 1) yield changed({ times: 1 })
    for (const flag of ['unawaited', 'rethrow', 'spoils']) if (step[flag]) yield changed({ [flag]: false })
  }
}

/** `check(program)` gives a failure or nothing. Gives the smallest failure found within `limitMs`. */
export async function shrink(failure, check, limitMs) {
  const deadline = Date.now() + limitMs
  let smallest = failure
  // After a success the search goes on from the same position, and starts again only at the end.
  for (let position = 0, improved = false; Date.now() < deadline; ) {
    const steps = [...simpler(smallest.program.steps)][position]
    if (!steps && !improved) break
    if (!steps) {
      position = 0
      improved = false
      continue
    }
    const found = await check({ ...smallest.program, steps })
    if (found) {
      smallest = { ...smallest, ...found }
      improved = true
    } else position++
  }
  return smallest
}
