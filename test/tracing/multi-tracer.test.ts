import { multiTracer } from 'pgloom'
import { expect, test } from 'vitest'
import { hookNames } from '../../src/tracing/guard-tracer.js'
import { testDatabase } from '../support/database.js'
import { openPool, recorder } from './recorder.js'

const { url } = await testDatabase()

test('each tracer gets its own states and parents, whatever its neighbours do', async () => {
  const fail = () => {
    throw new Error('broken tracer')
  }
  const broken = Object.fromEntries(hookNames.map((name) => [name, fail]))
  const recorders = [recorder(), recorder(), recorder()]
  const [first, second, third] = recorders.map(({ tracer }) => tracer)
  const tracer = multiTracer(broken, first, undefined, {}, multiTracer(second, false, third))
  const pool = openPool(url, { tracer })
  await pool.transaction((tx) => tx.batch([['select $1::int[]', [[1]]]]))
  await pool.end()

  for (const { all, unbalanced } of recorders) {
    const [[transaction], [batch], [prepare], [acquire]] = ['transaction', 'batch', 'prepare', 'acquire'].map(
      all,
    )
    expect(unbalanced()).toEqual([])
    expect(transaction.start.parent).toBeUndefined()
    expect(acquire.start.parent).toBe(transaction)
    expect(batch.start.parent).toBe(transaction)
    expect(prepare.start.parent).toBe(batch)
    expect(batch.items).toHaveLength(1)
  }
})

test("a tracer with no hook for the enclosing work gets no parent, and never another's", async () => {
  const seen = []
  const tracer = multiTracer(
    { transactionStart: () => 'first' },
    { queryStart: ({ parent }) => void seen.push(parent) },
    { batchEnd: (state) => void seen.push(state) },
  )
  await openPool(url, { tracer }).transaction((tx) =>
    Promise.all([tx.query('select 1'), tx.batch(['select 2'])]),
  )
  expect(seen).toEqual([undefined, undefined])
})

test('it has only the hooks that one of its tracers has', () => {
  expect(Object.keys(multiTracer({ queryStart() {} }, { release() {} }))).toEqual(['queryStart', 'release'])
})

test.for([[[{}]], [() => {}], [null]])('what is not a tracer is refused (%#)', ([argument]) => {
  const expected = { code: 'INVALID_OPTION', message: expect.stringContaining('argument 2') }
  expect(() => multiTracer({}, argument)).toThrow(expect.objectContaining(expected))
})
