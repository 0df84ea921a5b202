// Nothing here connects: a Client reads its settings when it is made.
import { fileURLToPath } from 'node:url'
import real from 'pg'
import standIn from 'pgloom/pg'
import { afterEach, expect, test, vi } from 'vitest'

afterEach(() => vi.unstubAllEnvs())
const anyFile = encodeURIComponent(fileURLToPath(import.meta.url))

function settingsOf(pg, config) {
  const { host, port, user, password, database, ssl, connectionParameters } = new pg.Client(config)
  const { application_name, options, statement_timeout, query_timeout } = connectionParameters
  return {
    ...{ host, port, user, database, application_name, options, password: password ?? undefined },
    ssl:
      typeof ssl === 'object'
        ? { ...ssl, key: ssl.key, checkServerIdentity: !!ssl.checkServerIdentity }
        : ssl,
    timeouts: [Number(statement_timeout) || 0, Number(query_timeout) || 0],
  }
}

const expectSame = (config) => expect(settingsOf(standIn, config)).toEqual(settingsOf(real, config))

test.each([
  'postgres://ann:s%2Fcret@db.invalid:6432/my%20shop',
  'postgresql://db.invalid',
  'postgres://ann:p@ss w:rd@db.invalid/shop',
  'postgres://ann:100%@db.invalid/shop',
  'postgres://ann@[::1]:1/shop',
  'postgres://ann:secret@/shop?host=/some/folder',
  'postgres:///shop',
  'postgres://%2Fsome%2Ffolder/shop',
  'socket:/some/folder?db=shop',
  '/some/folder shop',
  'postgres://a@db.invalid/shop?user=bo&port=7&password=x+y&options=-c+a%3Db&unknown=1&schema=app',
  'postgres://db.invalid/?application_name=job&statement_timeout=5&query_timeout=6',
  ...['true', '1', '0', 'no-verify'].map((ssl) => `postgres://db.invalid/shop?ssl=${ssl}`),
  ...['disable', 'verify-full', 'require', 'no-verify'].map(
    (mode) => `postgres://db.invalid/?sslmode=${mode}`,
  ),
  ...['prefer', 'require'].map((mode) => `postgres://db.invalid/?sslmode=${mode}&uselibpqcompat=true`),
  `postgres://db.invalid/?sslmode=verify-ca&uselibpqcompat=true&sslrootcert=${anyFile}`,
  `postgres://db.invalid/?sslcert=${anyFile}&sslkey=${anyFile}`,
  'postgres://db.invalid/?sslnegotiation=direct',
])('%s means what it means to pg, alone or beside other settings', (connectionString) => {
  expectSame(connectionString)
  expectSame({ connectionString, user: 'cy', port: 9, ssl: { ca: 'root' }, application_name: 'mine' })
})

test('what the config leaves out comes from PG* variables, and then from defaults', () => {
  expect(settingsOf(standIn, undefined)).toMatchObject({ host: 'localhost', port: 5432, ssl: false })
  expectSame(undefined)
  for (const pg of [real, standIn])
    Object.assign(pg.defaults, { host: 'default.invalid', user: 'dee', ssl: true })
  expectSame({})
  const variables = {
    HOST: 'env.invalid',
    PORT: '8',
    USER: 'e',
    PASSWORD: 'p',
    APPNAME: 'a',
    OPTIONS: '-c a=b',
  }
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(`PG${name}`, value)
  for (const mode of ['disable', 'prefer', 'no-verify', 'allow']) {
    vi.stubEnv('PGSSLMODE', mode)
    expectSame({})
  }
  expectSame({ host: 'db.invalid', port: '7', user: '', database: 'shop', ssl: false })
})

test('a string that is no URL is refused without being quoted', () => {
  const make = () => new standIn.Client('postgres://ann:hunter2#@db.invalid:port/shop')
  expect(make).toThrow(expect.objectContaining({ code: 'INVALID_CONNECTION_STRING' }))
  expect(make).not.toThrow(/hunter2/)
  expect(() => new standIn.Client('postgres://db.invalid/?sslmode=verify-ca&uselibpqcompat=true')).toThrow(
    /sslrootcert/,
  )
})
