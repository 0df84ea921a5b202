import { once } from 'node:events'
import { createServer } from 'node:http'
import { promisify } from 'node:util'
import connectPgSimple from 'connect-pg-simple'
import session from 'express-session'
import { expect, test } from 'vitest'
import { drivers } from './drivers.js'

const { compare } = await drivers()
const Store = connectPgSimple(session)

test('a session lasts across requests, until it expires and is pruned', async () => {
  const outcome = await compare(async ({ pg, config }) => {
    const pool = new pg.Pool(config)
    const store = new Store({ pool, createTableIfMissing: true, pruneSessionInterval: false })
    const call = (method, ...args) => promisify(store[method]).call(store, ...args)
    const middleware = session({ store, secret: 'for the test', resave: false, saveUninitialized: false })
    const server = createServer((request, response) =>
      middleware(request, response, () => {
        request.session.views = (request.session.views ?? 0) + 1
        response.end(String(request.session.views))
      }),
    )
    await once(server.listen(0, '127.0.0.1'), 'listening')
    const views = []
    let cookie = ''
    for (const _ of [1, 2, 3]) {
      const response = await fetch(`http://127.0.0.1:${server.address().port}`, { headers: { cookie } })
      cookie ||= response.headers.get('set-cookie').split(';')[0]
      views.push(await response.text())
    }
    server.close()

    await call('set', 'old', { cookie: { expires: new Date(1000) }, name: "O'Neil" })
    await call('set', 'live', { cookie: {}, name: "O'Neil" })
    const found = [await call('get', 'old'), await call('get', 'live')]
    await call('destroy', 'live')
    await call('pruneSessions')
    const { rows } = await pool.query("select sess->'views' as views from session")
    await store.close()
    await pool.end()
    return { views, found, rows }
  })
  expect(outcome).toMatchObject({
    views: ['1', '2', '3'],
    found: [undefined, { name: "O'Neil" }],
    rows: [{ views: 3 }],
  })
})
