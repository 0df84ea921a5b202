import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { connect } from 'node:net'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import pg from 'pg'
import Cursor from 'pg-cursor'
import { Frontend, PROTOCOL_3_0, PROTOCOL_3_2 } from 'pgloom/protocol'
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { testDatabase } from '../support/database.js'
import { systemFile } from '../support/system-package.js'
import { collect } from './streams.js'

const { url, admin } = await testDatabase()
const psql = systemFile('psql', 'postgresql-client')
const pgbench = systemFile('pgbench', 'postgresql-15')
const patiently = { timeout: 20_000, interval: 10 }

function run(program, args, input = Buffer.alloc(0), env = {}) {
  const running = promisify(execFile)(program, args, { encoding: 'latin1', env: { ...process.env, ...env } })
  running.child.stdin.on('error', () => {}).end(input)
  return running
}

async function startExample(name, ...args) {
  const path = fileURLToPath(new URL(`../../examples/protocol/${name}.js`, import.meta.url))
  const child = spawn(process.execPath, [path, '0', ...args], { stdio: ['ignore', 'pipe', 'inherit'] })
  afterAll(() => child.kill())
  const example = { output: '', port: 0 }
  child.stdout.setEncoding('utf8').on('data', (text) => {
    example.output += text
  })
  example.port = await vi.waitFor(() => Number(/port (\d+)\n/.exec(example.output)[1]), patiently)
  return example
}

async function pgClient(connectionString) {
  const client = new pg.Client(connectionString)
  await client.connect()
  onTestFinished(() => client.end())
  return client
}

const target = new URL(url)
const [server, proxy] = await Promise.all([
  startExample('server', 'secret'),
  startExample('proxy', target.hostname, target.port),
])

describe('the example server', () => {
  const serverUrl = `postgres://me:secret@127.0.0.1:${server.port}/any`

  test.skipIf(!psql)('answers psql, and goes on after an error', async () => {
    const statements = ["select 'it''s'", 'drop table x', 'select generate_series(1, 3);']
    const { stdout, stderr } = await run(psql, [
      '-XAt',
      serverUrl,
      ...statements.flatMap((sql) => ['-c', sql]),
    ])
    expect(stdout).toBe("it's\n1\n2\n3\n")
    expect(stderr).toContain('this server knows only')
  })

  test("answers node-postgres's simple, prepared and cursor queries", async () => {
    const client = await pgClient(serverUrl)
    expect((await client.query('select generate_series(1, 2500)')).rows).toHaveLength(2500)
    await expect(client.query('select $2', [1, 2])).rejects.toMatchObject({ code: '0A000' })
    for (const text of ['é', null]) {
      expect((await client.query({ name: 'echo', text: 'select $1', values: [text] })).rows).toEqual([
        { text },
      ])
    }
    const cursor = client.query(new Cursor('select generate_series(1, 999999999)', [], { rowMode: 'array' }))
    expect([await cursor.read(2), await cursor.read(1)]).toEqual([[[1], [2]], [[3]]])
    await cursor.close()
  })

  test('refuses a wrong password', async () => {
    await expect(pgClient(serverUrl.replace('secret', 'wrong'))).rejects.toMatchObject({ code: '28P01' })
  })

  test('negotiates a newer protocol down', async () => {
    const socket = connect(server.port, '127.0.0.1')
    onTestFinished(() => socket.destroy())
    const frontend = new Frontend(socket)
    frontend.send({ type: 'StartupMessage', protocolVersion: PROTOCOL_3_2, parameters: [['_pq_.x', '1']] })
    await frontend.flush()
    expect(await frontend.receive()).toEqual({
      type: 'NegotiateProtocolVersion',
      protocolVersion: PROTOCOL_3_0,
      unrecognizedOptions: ['_pq_.x'],
    })
  })

  test('tells a client that sends nonsense so, and lives on', async () => {
    const socket = connect(server.port, '127.0.0.1')
    socket.write('GET / HTTP/1.1\r\n\r\n')
    const [error] = await collect(new Frontend(socket))
    expect(Object.fromEntries(error.fields)).toMatchObject({ S: 'FATAL', C: '08P01' })
    expect((await (await pgClient(serverUrl)).query("select 'up'")).rows).toEqual([{ text: 'up' }])
  })
})

describe('the example proxy', () => {
  const proxied = Object.assign(new URL(url), { port: proxy.port }).href

  /** What the proxy printed for the connections of `action`, once all have closed with every message checked. */
  async function traceOf(action) {
    proxy.output = ''
    await action()
    const count = (pattern) => proxy.output.match(pattern)?.length ?? 0
    await vi.waitFor(() => {
      expect(count(/^\d+\t(closed|failed)/gm)).toBe(count(/\t(StartupMessage|CancelRequest)\t/g) || 1)
    }, patiently)
    expect(proxy.output.match(/^\d+\tfailed.*/gm)).toBeNull()
    const checked = [...proxy.output.matchAll(/all (\d+) messages re-encoded to the same bytes/g)]
    const sum = checked.reduce((total, match) => total + Number(match[1]), 0)
    expect(sum).toBe(count(/\t[FB]\t\w+\t(?!(SSL|GSSENC)Response)/g))
    return proxy.output
  }

  test.skipIf(!pgbench)(
    'carries pgbench -M prepared, and every message re-encodes to the same bytes',
    async () => {
      await run(pgbench, ['-i', '-I', 'dtGp', url])
      const trace = await traceOf(async () => {
        const { stdout } = await run(pgbench, ['-M', 'prepared', '-c', '2', '-t', '25', '-n', proxied])
        expect(stdout).toContain('processed: 50/50')
      })
      expect(await admin('select count(*)::int from pgbench_history')).toEqual([{ count: 50 }])
      expect(trace.match(/\tBind\t/g)).toHaveLength(50 * 7)
      expect(trace).toContain("\tSASLResponse\t 'BBBB'")
    },
  )

  test.skipIf(!psql)('carries COPY and a session in LATIN1', async () => {
    const script =
      "create temp table t (é text);\ncopy t from stdin;\nçà\n\\.\ncopy t to stdout;\nselect é || 'ü' as ñ from t;"
    const trace = await traceOf(async () => {
      const { stdout } = await run(psql, ['-XAq', proxied], Buffer.from(script, 'latin1'), {
        PGCLIENTENCODING: 'LATIN1',
      })
      expect(stdout).toBe('çà\nñ\nçàü\n(1 row)\n')
    })
    expect(trace).toContain('RowDescription\t 1 "\\xf1"')
  })

  test('carries COPY in both directions', async () => {
    const trace = await traceOf(async () => {
      const client = await pgClient(`${proxied}?replication=true`)
      const [{ xlogpos }] = (await client.query('IDENTIFY_SYSTEM')).rows
      client.connection.once('replicationStart', () => client.connection.endCopyFrom())
      await client.query(`START_REPLICATION ${xlogpos}`)
      await client.end()
    })
    expect(trace).toContain('B\t7\tCopyBothResponse\t \\x00 0\n')
  })

  test('carries a cancel request', async () => {
    await traceOf(async () => {
      const client = await pgClient(proxied)
      const sleeping = client.query('select pg_sleep(60)').catch((error) => error.code)
      const waits = `select from pg_stat_activity where pid = ${client.processID} and wait_event = 'PgSleep'`
      await vi.waitFor(async () => expect(await admin(waits)).toHaveLength(1), patiently)
      const socket = connect(proxy.port, '127.0.0.1')
      const frontend = new Frontend(socket)
      const secretKey = Buffer.alloc(4)
      secretKey.writeInt32BE(client.secretKey)
      frontend.send({ type: 'CancelRequest', processId: client.processID, secretKey })
      await frontend.flush()
      await once(socket, 'close')
      expect(await sleeping).toBe('57014')
      await client.end()
    })
  })
})
