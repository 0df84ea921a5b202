// Other clients' names at work on a real server.
import { createConnection, Socket } from 'node:net'
import pg from 'pg'
import { connect, createPool } from 'pgloom'
import { connectReplication } from 'pgloom/replication'
import { describe, expect, test, vi } from 'vitest'
import { testDatabase } from '../support/database.js'
import { failure, until } from './probe.js'

const { url, name, admin } = await testDatabase()
const { hostname, port, username, password } = new URL(url)
await admin('create schema "App, ""one"""; create schema other')

describe.each([
  ['a pool', createPool],
  ['a connection', connect],
])('%s', (_, open: any) => {
  async function value(expression, ...args) {
    await using db = await open(...args)
    return (await db.queryOne(`select ${expression} as value`)).value
  }

  test.each([
    ['url', { url }],
    ['a URL object', { url: new URL(url) }],
    ['uri', { uri: url }],
    ['connectionUri', { connectionUri: url }],
    ['databaseUrl', { databaseUrl: url }],
    ['dbname', { host: hostname, port, username, password, dbname: name }],
    ['db', { hostname, port, username, pass: () => password, db: name }],
    ['JDBC', { url: `jdbc:postgresql://${hostname}:${port}/${name}?user=${username}&password=${password}` }],
  ])('finds the database by %s', async (_, options) => {
    expect(await value('current_database()', options)).toBe(name)
  })

  test("takes the options of node-postgres's pool, whose password is hidden", async () => {
    const { options } = new pg.Pool({
      host: hostname,
      port: Number(port),
      user: username,
      password,
      database: name,
    })
    expect(await value('current_database()', undefined, options)).toBe(name)
  })

  test('takes a search path from the URL, unless the code sets one', async () => {
    const schemas = (query, options?) => value('current_schemas(false)::text[]', `${url}?${query}`, options)
    expect(await schemas(`schema=${encodeURIComponent('App, "one"')}`)).toEqual(['App, "one"'])
    expect(await schemas('currentSchema=other,public')).toEqual(['other', 'public'])
    expect(await schemas('search_path=other')).toEqual(['other'])
    expect(await schemas('schema=other', { options: '-c search_path=public' })).toEqual(['public'])
  })

  test('dials the socket that stream makes', async () => {
    const socket = new Socket()
    await using db = await open(url, { stream: () => socket })
    expect(await db.queryOne('select inet_client_port() as port')).toEqual({ port: socket.localPort })
  })

  test('reaches a host that only stream knows, and cancels that way too', async () => {
    const stream = vi.fn(() => createConnection(Number(port), hostname))
    await using db = await open(url, { host: 'tunnel.invalid', stream })
    const { pid } = await db.queryOne('select pg_backend_pid() as pid')
    const stop = new AbortController()
    const slow = failure(db.query('select pg_sleep(60)', [], { signal: stop.signal }))
    const waits = () => admin("select from pg_stat_activity where pid = $1 and wait_event = 'PgSleep'", [pid])
    await until(waits).toHaveLength(1)
    stop.abort()
    expect((await slow).code).toBe('QUERY_ABORTED')
    await until(waits).toHaveLength(0)
    expect(stream).toHaveBeenCalledTimes(2)
  })

  test.each([
    ['gives no socket', () => ({}), 'INVALID_OPTION'],
    ['gives a closed one', () => new Socket().destroy(), 'CONNECT_FAILED'],
    ['throws', () => JSON.parse(''), 'CONNECT_FAILED'],
  ])('fails when stream %s', async (_, stream, code) => {
    expect((await failure(value('1', url, { stream }))).code).toBe(code)
  })

  test("takes GORM's time zone", async () => {
    expect(await value("current_setting('TimeZone')", `${url}?TimeZone=Asia/Tokyo`)).toBe('Asia/Tokyo')
  })
})

test('replication takes the same names and URLs', async () => {
  const options = {
    url: `${url.replace(name, 'postgres')}?pool=true&schema=other&pool_max_conns=2`,
    dbname: name,
  }
  await using replication = await connectReplication(options)
  expect((await replication.identifySystem()).database).toBe(name)
})
