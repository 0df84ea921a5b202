import real from 'pg'
import standIn from 'pgloom/pg'
import { afterAll, afterEach, expect, test, vi } from 'vitest'
import { certificateFactory } from '../../connect/certificates.js'
import { createServer } from '../../support/server.js'

const { issue, path } = certificateFactory()
const root = issue('root')
const own = issue('server', { by: 'root', names: 'IP:127.0.0.1' })
const server = await createServer({ ssl: 'on' })
server.writeFile('data/server.crt', own.cert)
server.writeFile('data/server.key', own.key)
await server.start()
afterAll(() => server.remove())
afterEach(() => vi.unstubAllEnvs())

const url = new URL(server.url)
const place = { host: url.hostname, port: Number(url.port), user: url.username, database: 'postgres' }
const password = decodeURIComponent(url.password)
const withString = (query) => ({ connectionString: `${server.url}?${query}` })
const withOptions = (options) => ({ ...place, password, ...options })
const UNTRUSTED = 'TLS_VERIFICATION_FAILED'
const NODES_CODES = ['UNABLE_TO_VERIFY_LEAF_SIGNATURE', 'ERR_TLS_CERT_ALTNAME_INVALID']

/** Whether the session is encrypted, or why there is none. */
async function outcomeOf(pg, config) {
  const pool = new pg.Pool(config)
  try {
    return (await pool.query('select ssl from pg_stat_ssl where pid = pg_backend_pid()')).rows[0].ssl
  } catch (error) {
    return pg === real && NODES_CODES.includes(error.code) ? UNTRUSTED : (error.code ?? error.message)
  } finally {
    await pool.end()
  }
}

test.each([
  ['no setting is plain text', withString(''), false],
  ['sslmode=require verifies', withString('sslmode=require'), UNTRUSTED],
  ['the string wins over the option', { ...withString('sslmode=require'), ssl: false }, UNTRUSTED],
  ['a root in the string is trusted', withString(`sslrootcert=${path('root.crt')}`), true],
  ['no-verify encrypts', withString('sslmode=no-verify'), true],
  ['ssl: true verifies', withOptions({ ssl: true }), UNTRUSTED],
  [
    "an ORM's extra keys are ignored",
    withOptions({ ssl: { require: true, rejectUnauthorized: false } }),
    true,
  ],
  ['the name is checked', withOptions({ ssl: { ca: root.cert, servername: 'db.invalid' } }), UNTRUSTED],
  ['channel binding may be on', withOptions({ ssl: { ca: root.cert }, enableChannelBinding: true }), true],
  ['a password may be a function', withOptions({ password: async () => password }), false],
  [
    'its error is passed on',
    withOptions({ password: () => Promise.reject(new Error('no token')) }),
    'no token',
  ],
  ['a wrong password is refused', withOptions({ password: 'wrong' }), '28P01'],
])('%s', async (_, config, expected) => {
  expect([await outcomeOf(real, config), await outcomeOf(standIn, config)]).toEqual([expected, expected])
})

test('direct negotiation works wherever it does on pg', async () => {
  const config = withOptions({ ssl: { ca: root.cert }, sslnegotiation: 'direct' })
  expect((await outcomeOf(standIn, config)) === true).toBe((await outcomeOf(real, config)) === true)
})

test('NODE_TLS_REJECT_UNAUTHORIZED=0 turns the check off, as on pg', async () => {
  vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0')
  for (const pg of [real, standIn]) expect(await outcomeOf(pg, withOptions({ ssl: true }))).toBe(true)
})
