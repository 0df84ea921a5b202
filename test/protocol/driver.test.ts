import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { connect, createPool } from 'pgloom'
import { expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'

const { url, admin } = await testDatabase()
const patiently = { timeout: 20_000, interval: 10 }

function recorder(options = {}) {
  const lines = []
  return { lines, write: (line) => lines.push(line), suppressTimestamps: true, ...options }
}

test("wireTrace shows a connection's whole life, and no secret", async () => {
  const wireTrace = recorder()
  const connection = await connect(`${url}?sslmode=prefer`, { wireTrace })
  const startup = wireTrace.lines.splice(0).filter((line) => !line.includes('ParameterStatus'))
  expect(startup).toEqual([
    'F\t8\tSSLRequest\t 1234 5679\n',
    'B\t1\tSSLResponse\t N\n',
    expect.stringMatching(/^F\t\d+\tStartupMessage\t 3 0 .*"user" "postgres"/),
    'B\t23\tAuthenticationSASL\t "SCRAM-SHA-256" ""\n',
    expect.stringMatching(/^F\t\d+\tSASLInitialResponse\t "SCRAM-SHA-256" \d+ 'BBBB'\n$/),
    expect.stringMatching(/^B\t\d+\tAuthenticationSASLContinue\t 'BBBB'\n$/),
    expect.stringMatching(/^F\t\d+\tSASLResponse\t 'BBBB'\n$/),
    "B\t54\tAuthenticationSASLFinal\t 'BBBB'\n",
    'B\t8\tAuthenticationOk\n',
    expect.stringMatching(/^B\t12\tBackendKeyData\t \d+ 'BBBB'\n$/),
    'B\t5\tReadyForQuery\t I\n',
  ])

  await connection.script('select 1')
  await connection.end()
  expect(wireTrace.lines.join('')).toBe(`\
F	13	Query	 "select 1"
B	33	RowDescription	 1 "?column?" 0 0 23 4 -1 0
B	11	DataRow	 1 1 '1'
B	13	CommandComplete	 "SELECT 1"
B	5	ReadyForQuery	 I
F	4	Terminate
`)
})

test("a pool's trace accounts for every byte sent, and has the rows that bypass message objects", async () => {
  const proxy = await startProxy(url)
  proxy.split = 7
  const wireTrace = recorder({ regressMode: true, suppressTimestamps: false })
  const pool = createPool(`${proxy.url}?sslmode=disable`, { wireTrace, max: 1 })
  onTestFinished(() => pool.end())
  await pool.query('select $1::text as word', ['hello'])
  await pool.query('create table note (body text)')
  await pool.copyFrom('note', ['body'], [['one'], ['two']])
  await expect(pool.query('select 1/0')).rejects.toMatchObject({ code: '22012' })

  const trace = wireTrace.lines.join('')
  expect(trace).toMatch(/^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{6}\t[FB]\t.*\n)+$/)
  expect(trace).toMatch(/\tBind\t.* 5 'hello'/)
  expect(trace).toContain("\tDataRow\t 1 5 'hello'\n")
  expect(trace).toContain("\tCopyData\t 'BBBB'\n")
  expect(trace).toMatch(/B\tNN\tErrorResponse\t.* C "22012" .* L "SSSS"/)
  // Each message but the first has a type byte that its length leaves out.
  const traced = [...trace.matchAll(/\tF\t(\d+)\t/g)].reduce((sum, match) => sum + Number(match[1]) + 1, -1)
  expect(traced).toBe(Buffer.concat(proxy.links[0].sent).length)
})

test('a cancel request is traced without its key', async () => {
  const wireTrace = recorder({ regressMode: true })
  const connection = await connect(url, { wireTrace })
  onTestFinished(() => connection.end())
  const controller = new AbortController()
  const sleeping = connection.query('select pg_sleep(60)', [], { signal: controller.signal })
  const waits = "select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'"
  await expect.poll(() => admin(waits), patiently).toHaveLength(1)
  controller.abort()
  await expect(sleeping).rejects.toThrow()
  await expect
    .poll(() => wireTrace.lines, patiently)
    .toContain("F\t16\tCancelRequest\t 1234 5678 NNNN 'BBBB'\n")
})

test('a wireTrace with no write function is refused', async () => {
  await expect(connect(url, { wireTrace: true })).rejects.toMatchObject({ code: 'INVALID_OPTION' })
})

test("importing 'pgloom' loads none of the toolkit's streams or JSON", async () => {
  const { metafile } = await build({
    entryPoints: [fileURLToPath(new URL('../../src/index.ts', import.meta.url))],
    bundle: true,
    write: false,
    metafile: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
  })
  // What is behind an import() loads only when it is used.
  const files = new Set([Object.values(metafile.outputs)[0].entryPoint])
  for (const file of files) {
    for (const { kind, path, external } of metafile.inputs[file].imports) {
      if (kind !== 'dynamic-import' && !external) files.add(path)
    }
  }
  const loaded = [...files].flatMap((path) => /protocol\/(.*)\.ts$/.exec(path)?.[1] ?? [])
  expect(loaded).toContain('message-framer')
  expect(loaded.filter((name) => /^(index|frontend|backend)$|stream|json|shapes/.test(name))).toEqual([])
})
