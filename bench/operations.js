// What one caller does, again and again. `input(n)` is the argument of the nth call to the entrant's
// method of the same name. `check` sees every result, and looks at every value when `thorough` is set.
// An operation that writes has SQL to `reset` before a turn and to count what was `stored` after it.
import { ACCOUNT_COUNT, COUNT_RIGHT_EVENTS, checkItem, event, ITEM_COUNT } from './dataset.js'

const LOAD_SIZE = 20_000

/** Visits 1 to `count` in a scattered order. */
const scatter = (n, count) => ((n * 7919) % count) + 1

/** Checks that a result holds `count` items from `firstId` on. The floor gives a count alone. */
function checkItems(result, firstId, count, thorough) {
  const rows = typeof result === 'number' ? undefined : (result.rows ?? result)
  if (rows ? rows.length !== count || rows[0].id !== firstId : result !== count) {
    throw new Error(`expected ${count} rows from id ${firstId}`)
  }
  if (rows && thorough) for (let index = 0; index < count; index++) checkItem(rows[index], firstId + index)
}

let events

export const operations = {
  point: {
    input: (n) => scatter(n, ITEM_COUNT),
    check: (result, id, thorough) => checkItems(result, id, 1, thorough),
  },
  range: {
    input: () => 5000,
    check: (result, count, thorough) => checkItems(result, 1, count, thorough),
  },
  batch: {
    input: (n) => Array.from({ length: 10 }, (_, index) => scatter(n * 10 + index, ITEM_COUNT)),
    check(results, ids, thorough) {
      for (const [index, id] of ids.entries()) checkItems(results[index], id, 1, thorough)
    },
  },
  deposit: {
    input: (n) => scatter(n, ACCOUNT_COUNT),
    check(result, id) {
      const [row] = result.rows ?? result
      if (row.id !== id || !(row.balance > 0)) throw new Error(`account ${id} does not show its deposit`)
    },
    reset: `truncate account; insert into account select generate_series(1, ${ACCOUNT_COUNT}), 0; analyze account`,
    stored: 'select sum(balance) as count from account',
  },
  insert: {
    input: event,
    reset: 'truncate event',
    stored: COUNT_RIGHT_EVENTS,
  },
  load: {
    input: () => (events ??= Array.from({ length: LOAD_SIZE }, (_, id) => event(id))),
    reset: 'truncate event; checkpoint',
    stored: `select (${COUNT_RIGHT_EVENTS})::float8 / ${LOAD_SIZE} as count`,
  },
}
