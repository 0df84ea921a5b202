import { expect, test, vi } from 'vitest'
import { testDatabase } from '../support/database.js'
import { failureOf, messageLog, testPool, until } from '../support/handles.js'
import { startProxy } from '../support/proxy.js'

const { url, admin } = await testDatabase()

test("a listener gets its channel's payloads until it is stopped, on a connection beside max", async () => {
  const proxy = await startProxy(url)
  const pool = testPool(proxy.url, { max: 1 })
  const channel = 'New"s; unlisten *'
  const [first, second, other] = [[], [], []]
  const listeners = await Promise.all([
    pool.listen(channel, (payload) => first.push(payload)),
    pool.listen(channel, (payload) => second.push(payload)),
    pool.listen('other', (payload) => other.push(payload)),
  ])
  await pool.notify(channel, "it's é")
  await until(() => first.length === 1)
  await listeners[0].stop()
  await pool.notify(channel)
  await until(() => second.length === 2)
  expect([first, second, other]).toEqual([["it's é"], ["it's é", ''], []])
  await Promise.all([listeners[1].stop(), listeners[2][Symbol.asyncDispose]()])
  await until(() => proxy.links[0].closed)
  expect(proxy.links).toHaveLength(2)
})

test.each(['cut', 'stall'])('after a %s it listens again, and says that there was a gap', async (fault) => {
  const proxy = await startProxy(url)
  const pool = testPool(proxy.url, {
    listenHeartbeatMs: fault === 'stall' ? 20 : 60_000,
    pingTimeoutMs: 1000,
  })
  const [handler, onGap] = [vi.fn(), vi.fn()]
  await pool.listen('news', handler, { onGap })
  expect(onGap).not.toHaveBeenCalled()
  let refusals = 2
  proxy.onLink = (link) => refusals-- > 0 && link.cut()
  proxy[fault]()
  await until(() => onGap.mock.calls.length === 1)
  await admin("notify news, 'after'")
  await until(() => handler.mock.calls.length > 0)
  expect(handler.mock.calls).toEqual([['after']])
})

test("the pool's timeoutMs bounds listen and stop on a silent link, and other listeners go on", async () => {
  const proxy = await startProxy(url)
  const pool = testPool(proxy.url, { timeoutMs: 1000, pingTimeoutMs: 60_000 })
  const [kept, late] = [vi.fn(), vi.fn()]
  await pool.listen('kept', kept)
  const leaving = await pool.listen('leaving', late)
  proxy.links[0].stall()
  const [error] = await Promise.all([failureOf(pool.listen('late', late)), leaving.stop()])
  expect(error.code).toBe('QUERY_TIMEOUT')
  proxy.links[0].resume()
  await admin('notify late; notify leaving; notify kept')
  await until(() => kept.mock.calls.length === 1)
  expect(late).not.toHaveBeenCalled()
})

test('what a handler throws goes to onError, and listening goes on', async () => {
  const pool = testPool(url)
  const errors = []
  await pool.listen('news', (payload) => Promise.reject(payload), { onError: (error) => errors.push(error) })
  await admin("notify news, 'a'; notify news, 'b'")
  await until(() => errors.length === 2)
  expect(errors).toEqual(['a', 'b'])
})

test('a name that the server would cut is refused, and so is a server that will not have us', async () => {
  await expect(testPool(url).listen('é'.repeat(32), () => {})).rejects.toThrow(/63 bytes/)
  await expect(testPool(url, { password: 'wrong' }).listen('news', () => {})).rejects.toMatchObject({
    code: '28P01',
  })
})

test('many listeners that come at once are served by one statement', async () => {
  const { wireTrace, sent } = messageLog()
  const pool = testPool(url, { wireTrace })
  await Promise.all(Array.from({ length: 500 }, (_, n) => pool.listen(`channel ${n}`, () => {})))
  expect(sent().filter((name) => name === 'Query')).toHaveLength(1)
})

test('a handler that listens again does not get the same notification twice', async () => {
  const pool = testPool(url)
  const again = []
  const handler = () => again.length < 5 && again.push(pool.listen('news', handler))
  await pool.listen('news', handler)
  await pool.notify('news')
  await until(() => again.length > 0)
  expect(await Promise.all(again)).toHaveLength(1)
})
