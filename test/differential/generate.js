// Makes the program of a seed: `{ handle, types, cacheSize, steps }`. interpret.js says what each step does.
import { seededRandom } from '../support/seeded-random.js'
import { TENANTS } from './schema.js'
import { FAMILIES, topics } from './topics.js'

/** Enough runs for pgloom to cache a text, and for the server to then settle on a generic plan. */
const HOT = 12
const DEEPEST = 3

/**
 * With `pauses`, a program may wait out the second within which an unseen change has to count. With
 * `pooler`, it keeps nothing on a session between transactions.
 */
export function generate(seed, { pauses = false, pooler = false } = {}) {
  const random = seededRandom(seed)
  const { pick } = random
  const several = (count, make) => Array.from({ length: count }, make)
  const family = pick([FAMILIES[0], ...FAMILIES])
  const all = Object.values(topics(random, family))
  const chosen = several(1 + random(3), () => pick(all))
  const statements = chosen.flatMap((topic) => several(2, () => pick(topic.statements)))
  const changes = chosen.flatMap((topic) => topic.changes)
  const spoils = random(5) === 0
  let pausesLeft = pauses && random(8) === 0 ? 1 : 0

  const call = ([text, makeArguments] = pick(statements)) => [text, makeArguments()]
  const query = ([text, args], times = 1) => ({ kind: 'query', text, args, times, spoils })
  const heat = (statement) => query(call(statement), HOT)

  /** `place` says what may be done there: see `stepsAt`. */
  function change(place) {
    const calls = pick(changes)(place)
    if (calls.length > 0 && calls.every(([, args]) => !args) && random(4) === 0) {
      return [{ kind: pick(['script', 'query']), text: calls.map(([text]) => text).join('; '), times: 1 }]
    }
    return calls.map((each) => query(each))
  }

  function batch(place) {
    const item = () => (random(3) ? [call()] : pick(changes)({ ...place, inBlock: true }))
    return [
      {
        kind: 'batch',
        items: [...several(1 + random(3), item).flat(), call()],
        times: pick([1, 1, 6]),
        spoils,
      },
    ]
  }

  function transaction(place) {
    const inside = { ...place, inBlock: true, onPool: false, depth: place.depth + 1 }
    const steps = stepsAt(inside, 1 + random(5))
    if (place.depth === 0 && random(6) === 0) steps.unshift(query(['select 1']), addColumn())
    return [
      { kind: 'transaction', way: pick(['callback', 'callback', 'begin']), steps, undo: random(3) === 0 },
    ]
  }

  function plainBlock(place) {
    const name = `s${place.depth}`
    const [open, ...closes] = place.inBlock
      ? [`savepoint ${name}`, `release ${name}`, `rollback to ${name}`]
      : ['begin', 'commit', 'rollback', 'commit and chain; rollback', 'rollback and chain; commit']
    const inside = { ...place, inBlock: true, plain: true, depth: place.depth + 1 }
    return [{ kind: 'block', open, steps: stepsAt(inside, 1 + random(5)), close: pick(closes) }]
  }

  const addColumn = () => ({
    kind: 'otherClient',
    text: `alter table if exists public.item add if not exists c${random(3)} int default 7`,
  })

  function unseenChange() {
    pausesLeft--
    const text = `alter table public.item alter v type ${pick(family.types)} using null`
    const step = random(2) ? { kind: 'otherClient', text } : query(['select public.run_hidden($1)', [text]])
    return [{ kind: 'unseen', step }]
  }

  function together() {
    const commuting = statements.filter(([, , commutes]) => commutes)
    if (commuting.length === 0) return []
    const statement = pick(commuting)
    return [{ kind: 'together', steps: several(6, () => query(call(statement), pick([1, 6]))) }]
  }

  const borrow = () => [
    { kind: 'withConnection', steps: stepsAt({ depth: 1, local: pooler }, 2 + random(6)) },
  ]

  function withSettings(place) {
    const settings = pick([
      { role: pick(TENANTS) },
      { role: pick(TENANTS), 'app.tenant': pick(TENANTS) },
      { search_path: pick(['front, public', 'tenant_bob, public']) },
      { timezone: 'Asia/Tokyo', enable_seqscan: 'off' },
      { role: 'nobody_at_all' },
    ])
    const inside = { ...place, depth: place.depth + 1, withSettings: true }
    return [{ kind: 'withSettings', settings, steps: stepsAt(inside, 1 + random(4)) }]
  }

  /**
   * - `onPool`: each call may get another connection.
   * - `local`: the session goes back to a pool afterwards, so nothing may stay on it.
   * - `inBlock`: inside a transaction, which with `plain` was opened by plain SQL.
   */
  function stepsAt(place, count) {
    const { onPool, inBlock, plain, depth } = place
    const mayNest = depth < DEEPEST
    const choices = [
      [4, () => [query(call())]],
      [3, () => [heat()]],
      [5, () => [...change(place), random(2) ? heat() : query(call())]],
      [2, () => batch(place)],
      [1, () => [{ ...query(call()), kind: 'stream' }]],
      [mayNest && !plain ? 3 : 0, () => transaction(place)],
      [mayNest && !onPool && (plain || !inBlock) ? 2 : 0, () => plainBlock(place)],
      [onPool ? 3 : 0, together],
      [onPool && depth === 0 ? 2 : 0, borrow],
      [onPool && mayNest ? 1 : 0, () => withSettings(place)],
      [depth === 0 ? 1 : 0, () => [addColumn(), query(call())]],
      [depth === 0 && pausesLeft > 0 ? 2 : 0, () => (pausesLeft > 0 ? unseenChange() : [])],
      [!onPool && !inBlock ? 1 : 0, () => [{ kind: 'prepareAll', texts: statements.map(([text]) => text) }]],
    ].flatMap(([weight, make]) => several(weight, () => make))

    const hasty = !onPool && random(3) === 0
    const steps = several(count, () => pick(choices)()).flat()
    for (const step of steps) {
      const queues = ['query', 'script', 'batch'].includes(step.kind) || step.way === 'callback'
      if (!queues) continue
      if (hasty && random(4) > 0) step.unawaited = true
      else if (inBlock && !plain && random(3) === 0) step.rethrow = true
    }
    return steps.length > 0 ? steps : [query(call())]
  }

  const handle = seed % 2 ? 'connection' : 'pool'
  const place = handle === 'pool' ? { onPool: true, local: true, depth: 0 } : { local: pooler, depth: 0 }
  return {
    handle,
    types: several(3, () => pick(family.types)),
    cacheSize: pick([undefined, undefined, undefined, 2]),
    steps: [
      ...statements.map(heat),
      ...stepsAt(place, 8 + random(8)),
      ...statements.map((statement) => query(call(statement))),
      // Shows a temporary table's rows, which no other client can read.
      query(['select item::text from item']),
    ],
  }
}
