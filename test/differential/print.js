import { inspect } from 'node:util'

const literal = (value) => inspect(value, { depth: 5, breakLength: Number.POSITIVE_INFINITY, compact: true })
const call = (name, ...args) => `${name}(${args.filter(Boolean).map(literal).join(', ')})`

function heading(step) {
  switch (step.kind) {
    case 'transaction':
      return `${step.way === 'begin' ? 'begin()' : 'transaction()'}, ${step.undo ? 'rolled back' : 'committed'} after the steps below`
    case 'block':
      return `${call('query', step.open)}, and ${call('query', step.close)} after the steps below`
    case 'unseen':
      return `${heading(step.step)}, and a second's pause`
    default:
      return call(step.kind, step.text, step.args, step.items, step.texts, step.settings)
  }
}

function lines(steps, prefix) {
  return steps.flatMap((step, index) => {
    const place = `${prefix}${index + 1}`
    const notes = [
      step.times > 1 && `${step.times} times`,
      step.unawaited && 'not awaited',
      step.rethrow && 'rethrown',
      step.spoils && 'arguments overwritten after the call',
    ]
    const indent = '  '.repeat(place.split('.').length)
    return [
      [`${indent}${place}  ${heading(step)}`, ...notes.filter(Boolean)].join(', '),
      ...lines(step.steps ?? [], `${place}.`),
    ]
  })
}

/** A failure for people to read: its seed, the program and what differed. */
export function describeFailure({ seed, program, mode, kind, place, detail }) {
  const { handle, types, cacheSize, steps } = program
  return [
    `seed ${seed}: ${kind}`,
    `On a ${handle} with ${literal({ statements: mode, ...(cacheSize && { statementCacheSize: cacheSize }) })}.`,
    `item.v starts as ${types.join(', ')} in public, tenant_ann, tenant_bob. Errors are swallowed unless rethrown.`,
    ...lines(steps, ''),
    `At ${place}:`,
    detail,
  ].join('\n')
}
