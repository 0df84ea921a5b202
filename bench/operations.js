// What one caller does, again and again. `input(n)` is the argument of the nth call to the entrant's
// method of the same name. `check` sees every result, and looks at every value when `thorough` is set.
// An operation that writes has SQL to `reset` before a turn and to count what was `stored` after it: one for
// each call, or `writes(argument)`. `call(client)` makes a method out of the entrant's others.
import {
  ACCOUNT_COUNT,
  COUNT_RIGHT_EVENTS,
  checkItem,
  event,
  ITEM_COUNT,
  LISTS,
  TENANT_COUNT,
} from './dataset.js'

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

/** Picks from 1 to `count` as if at random, so that two calls now and then pick the same. */
function draw(n, count) {
  const mixed = Math.imul(n ^ (n >>> 15), 0x2c1b3c6d)
  return ((Math.imul(mixed ^ (mixed >>> 12), 0x297a2d39) >>> 8) % count) + 1
}

const rowsOf = (result) => result.rows ?? result

function checkOnlyRow(result, id, column, value) {
  const rows = rowsOf(result)
  if (rows.length !== 1 || rows[0].id !== id || rows[0][column] !== value) {
    throw new Error(`expected one row, with the id ${id} and the ${column} ${value}`)
  }
}

const RESET_ACCOUNTS = `truncate account; insert into account select generate_series(1, ${ACCOUNT_COUNT}), 0; analyze account`
const DEPOSITS = 'select sum(balance) as count from account'
const MIX = ['point', 'point', 'join', 'point', 'insert', 'point', 'point', 'join', 'point', 'deposit']

const tenant = {
  input(n) {
    const id = scatter(n, ITEM_COUNT)
    return { id, tenant: String(id % TENANT_COUNT) }
  },
  check: (result, { id }) => checkOnlyRow(result, id, 'tenant', id % TENANT_COUNT),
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
    reset: RESET_ACCOUNTS,
    stored: DEPOSITS,
  },
  update: { input: (n) => draw(n, ACCOUNT_COUNT), reset: RESET_ACCOUNTS, stored: DEPOSITS },
  withTax: {
    input: (n) => scatter(n, ITEM_COUNT),
    check: (result, id) => checkOnlyRow(result, id, 'gross', `${id * 2}.50`),
  },
  join: {
    input: (n) => scatter(n, ACCOUNT_COUNT),
    check: (result, id) => checkOnlyRow(result, id, 'name', `Item ${id}`),
  },
  mix: {
    input(n) {
      const name = MIX[n % MIX.length]
      return { name, argument: operations[name].input(n) }
    },
    call:
      (client) =>
      ({ name, argument }) =>
        client[name](argument),
    check: (result, { name, argument }, thorough) => operations[name].check?.(result, argument, thorough),
    writes: ({ name }) => (operations[name].stored ? 1 : 0),
    reset: `truncate event; ${RESET_ACCOUNTS}`,
    stored: `select (${COUNT_RIGHT_EVENTS}) + (${DEPOSITS}) as count`,
  },
  list: {
    input(n) {
      const statement = LISTS[draw(n, LISTS.length) - 1]
      const ids = []
      for (let index = 0; index < statement.length; index++) ids.push(scatter(n + index, ITEM_COUNT))
      return { statement, ids }
    },
    check(result, { ids }) {
      const rows = rowsOf(result)
      if (rows.length !== ids.length || !ids.includes(rows[0].id))
        throw new Error(`expected the items ${ids}`)
    },
  },
  visit: {
    input: (n) => scatter(n, ITEM_COUNT),
    check: (result, id, thorough) => checkItems(result, id, 1, thorough),
  },
  tenant,
  tenantInOneFlight: tenant,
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
