// Run by .ci/checks/sign-in.
import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect, createPool, DatabaseError } from 'pgloom'
import { connectReplication } from 'pgloom/replication'
import { describe, expect, test, vi } from 'vitest'
import { certificateFactory } from './certificates.js'
import { failure, shown, useEmptyHome } from './probe.js'
import { startOwnServer } from './psql-oracle.js'

describe('OAuth on PostgreSQL 18', async () => {
  if (!process.env.PGLOOM_SIGN_IN_TOOLS) return void test.skip('needs what its check installs')
  useEmptyHome()
  const { issue } = certificateFactory()
  const { server, admin } = await startOwnServer(
    [
      'host all bob all scram-sha-256',
      'host all all all oauth issuer="https://id.invalid" scope="openid db"',
    ],
    (own) => {
      const validator = join(own.directory, 'validator.so')
      const source = join(import.meta.dirname, 'fixtures/oauth-validator.c')
      execFileSync('gcc', ['-shared', '-fPIC', '-o', validator, source])
      const { cert, key } = issue('server')
      own.configure({
        oauth_validator_libraries: validator,
        wal_level: 'logical',
        ssl: 'on',
        ssl_cert_file: own.writeFile('server.crt', cert),
        ssl_key_file: own.writeFile('server.key', key),
      })
    },
  )
  await admin(
    "create role ann login replication; create role eve login; create role bob login password 'secret'",
  )
  const urlOf = (user) => `postgres://${user}@127.0.0.1:${server.port}/postgres`
  const url = urlOf('ann')
  const identity = async (text, options) => {
    await using connection = await connect(text, options)
    return (await connection.queryOne('select system_user')).system_user
  }

  test.each([
    ['a string', 'for-ann'],
    ['a function', async () => 'for-ann'],
    ["a file's line", () => 'for-ann\n'],
    ['a long token', `for-ann.${'aZ0-_~+/'.repeat(2000)}==`],
  ])('%s signs in, with and without TLS', async (_, oauthToken) => {
    for (const ssl of ['require', 'disable']) {
      expect(await identity(url, { oauthToken, ssl, requireAuth: 'oauth' })).toBe('oauth:ann')
    }
  })

  test('each new connection of a pool asks for a token', async () => {
    const oauthToken = vi.fn(({ user }) => `for-${user}`)
    await using pool = createPool(url, { oauthToken })
    await using _first = await pool.acquire()
    await using _second = await pool.acquire()
    const asked = { host: '127.0.0.1', port: server.port, database: 'postgres', user: 'ann' }
    expect(oauthToken.mock.calls).toEqual([[asked], [asked]])
  })

  test('replication signs in the same way', async () => {
    await using replication = await connectReplication(url, { oauthToken: 'for-ann' })
    expect(replication.processId).toBeGreaterThan(0)
  })

  test('a refused token says what the server wants, is not shown, and is not tried again in plain text', async () => {
    const lines = []
    const wireTrace = { write: (line) => lines.push(line) }
    const error = await failure(connect(urlOf('eve'), { oauthToken: 'for-hunter2', wireTrace }))
    expect(error).toBeInstanceOf(DatabaseError)
    expect(error).toMatchObject({
      code: '28000',
      hint: expect.stringMatching(/https:\/\/id\.invalid.*openid db/),
    })
    expect(lines.filter((line) => line.includes('SASLInitialResponse'))).toHaveLength(1)
    expect(shown([error, lines])).not.toContain('hunter2')
    expect(readFileSync(join(server.directory, 'log'), 'utf8').match(/FATAL.*"eve"/g)).toHaveLength(1)
  })

  test.each([{ requireAuth: 'scram-sha-256' }, { requireAuth: '!oauth' }, { channelBinding: 'require' }])(
    '%j refuses before the token is fetched',
    async (options) => {
      const oauthToken = vi.fn()
      await expect(connect(url, { ...options, oauthToken })).rejects.toMatchObject({
        code: 'AUTH_METHOD_REFUSED',
      })
      expect(oauthToken).not.toHaveBeenCalled()
    },
  )

  test('a server that wants a password gets no token, and fails require_auth=oauth', async () => {
    const options = { oauthToken: vi.fn(), password: 'secret' }
    expect(await identity(urlOf('bob'), options)).toBe('scram-sha-256:bob')
    const error = await failure(connect(`${urlOf('bob')}?require_auth=oauth`, options))
    expect(error.code).toBe('AUTH_METHOD_REFUSED')
    expect(options.oauthToken).not.toHaveBeenCalled()
  })

  test('without a token, the error names the option', async () => {
    const error = await failure(connect(url, { password: 'for-ann' }))
    expect(error).toMatchObject({ code: 'AUTH_UNSUPPORTED', message: expect.stringContaining('oauthToken') })
  })
})
