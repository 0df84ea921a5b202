import { cpSync, mkdirSync, readFileSync } from 'node:fs'
import { createConnection } from 'node:net'
import { createSecureContext } from 'node:tls'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { openWire } from '../../src/connect/open-wire.js'
import { resolveSettings } from '../../src/connect/settings.js'
import { connect } from '../../src/index.js'
import { startProxy } from '../support/proxy.js'
import { certificateFactory, openssl } from './certificates.js'
import { ask, failure, open, session, shown, until, useEmptyHome } from './probe.js'
import { bothReach, bothRefuse, hasNewLibpq, psql, startOwnServer } from './psql-oracle.js'

const home = useEmptyHome()
const { issue, revoke, run, path, read } = certificateFactory()

const { server, admin, majorVersion } = await startOwnServer(
  [
    'hostssl all holder all cert',
    'hostssl all tls_only all scram-sha-256',
    'hostnossl all plain_only all scram-sha-256',
    'host all trusted all trust',
    'host all ann all scram-sha-256',
  ],
  (own) => {
    if (!openssl) return
    issue('root')
    issue('stranger')
    issue('holder', { by: 'root' })
    issue('impostor', { by: 'stranger', cn: 'holder' })
    const { cert, key } = issue('server', {
      by: 'root',
      names: 'DNS:localhost,DNS:*.db.invalid,IP:127.0.0.1',
    })
    own.configure({
      ssl: 'on',
      ssl_cert_file: own.writeFile('server.crt', cert),
      ssl_key_file: own.writeFile('server.key', key),
      ssl_ca_file: own.writeFile('root.crt', read('root.crt')),
    })
  },
)
for (const user of ['ann', 'tls_only', 'plain_only', 'trusted', 'holder']) {
  await admin(`create role ${user} login password 'secret'`)
}

const base = 'hostaddr=127.0.0.1 host=localhost dbname=postgres user=ann password=secret'
const url = `postgres://ann:secret@127.0.0.1:${server.port}/postgres`
const root = `sslrootcert=${path('root.crt')}`
const stranger = `sslrootcert=${path('stranger.crt')}`
const full = `sslmode=verify-full ${root}`
const holder = `user=holder sslcert=${path('holder.crt')} sslkey=${path('holder.key')}`
const secure = { tls: 'TLSv1.3' }
const plain = { tls: 'plain' }
const UNTRUSTED = 'TLS_VERIFICATION_FAILED'

/** `outcome` is a session, or an error's code. */
const compare = async (extra, outcome, libpq?) => {
  await (typeof outcome === 'string' ? bothRefuse : bothReach)(`${base} ${extra}`, outcome, libpq)
}

describe.skipIf(!openssl)("other clients' names for TLS", () => {
  test.each([
    { sslmode: 'verify-full' },
    { sslMode: 'verify-full' },
    { tls: true },
    { url: `${url}?sslaccept=strict` },
  ])('%# refuses a stranger, and accepts a server under the root', async (options) => {
    const refused = await failure(connect({ url, ...options }))
    expect(refused.code).toBe('TLS_VERIFICATION_FAILED')
    await using connection = await connect({ url, ...options, sslrootcert: path('root.crt') })
    expect(await connection.queryOne('select ssl from pg_stat_ssl where pid = pg_backend_pid()')).toEqual({
      ssl: true,
    })
  })

  test('TLS runs over the socket of the option stream, and is verified for the host', async () => {
    const options = {
      stream: () => createConnection(server.port, '127.0.0.1'),
      sslrootcert: path('root.crt'),
      tls: true,
    }
    expect((await session(url, { ...options, host: 'a.db.invalid' })).tls).toMatch(/^TLS/)
    const error = await failure(session(url, { ...options, host: 'other.invalid' }))
    expect(error.code).toBe('TLS_VERIFICATION_FAILED')
  })

  test("Heroku's PGSSLMODE encrypts without verifying", async () => {
    vi.stubEnv('PGSSLMODE', 'no-verify')
    expect((await session(url)).tls).toMatch(/^TLS/)
    await expect(session(url, { user: 'plain_only' })).rejects.toMatchObject({ code: '28000' })
  })
})

describe.skipIf(!openssl || !psql)('TLS as in psql', () => {
  beforeAll(() => {
    revoke('holder', 'root')
    revoke('server', 'root')
    run('pkey -in holder.key -aes128 -passout pass:unlock -out locked.key')
    run('pkey -in holder.key -outform DER -out der.key')
  })

  test.each<any>([
    ['the default is prefer', '', secure],
    ['disable', 'sslmode=disable', plain],
    ['allow', 'sslmode=allow', plain],
    ['allow, where TLS is needed', 'sslmode=allow user=tls_only', secure],
    ['allow, with a wrong password', 'sslmode=allow user=tls_only password=x', '28P01'],
    ['prefer, where TLS is turned down', 'user=plain_only', plain],
    ['prefer, with a wrong password over TLS', 'user=tls_only password=x', '28P01'],
    ['prefer, with a wrong password in plain text', 'user=plain_only password=x', '28P01'],
    ['disable, where TLS is needed', 'sslmode=disable user=tls_only', '28000'],
    ['require', 'sslmode=require', secure],
    ['require, where TLS is turned down', 'sslmode=require user=plain_only', '28000'],
    ['require, with a root', `sslmode=require ${root} host=other.invalid`, secure],
    ['require, with the wrong root', `sslmode=require ${stranger}`, UNTRUSTED],
    ['require, with a missing root', 'sslmode=require sslrootcert=/none', secure],
    ['verify-ca', `sslmode=verify-ca ${root} host=other.invalid`, secure],
    ['verify-ca, with the wrong root', `sslmode=verify-ca ${stranger}`, UNTRUSTED],
    ['verify-ca, with no root', 'sslmode=verify-ca', 'INVALID_TLS_SETTINGS'],
    ['verify-full', full, secure],
    ['verify-full, in capitals', `${full} host=LOCALHOST`, secure],
    ['verify-full, by IP address', `${full} host=127.0.0.1`, secure],
    ['verify-full, by another IP address', `${full} host=127.0.0.2`, UNTRUSTED],
    ['verify-full, by wildcard', `${full} host=a.db.invalid`, secure],
    ['verify-full, two labels under a wildcard', `${full} host=a.b.db.invalid`, UNTRUSTED],
    ['verify-full, by a common name beside other names', `${full} host=server`, UNTRUSTED],
    ['verify-full, with no root', 'sslmode=verify-full', UNTRUSTED],
    ['verify-full, with a missing root', 'sslmode=verify-full sslrootcert=/none', 'INVALID_TLS_SETTINGS'],
    ['verify-full, with a key for a root', `${full} sslrootcert=${path('root.key')}`, 'INVALID_TLS_SETTINGS'],
    ['a revoked certificate', `${full} sslcrl=${path('server.crl')}`, UNTRUSTED],
    ['a revoked certificate, by directory', `${full} sslcrldir=${path('server.crls')}`, UNTRUSTED],
    ['a revocation of another', `${full} sslcrl=${path('holder.crl')}`, secure],
    ['a client certificate', holder, { certificate: '/CN=holder' }],
    ['a locked key', `${holder} sslkey=${path('locked.key')} sslpassword=unlock`, { user: 'holder' }],
    [
      'a wrongly unlocked key',
      `${holder} sslkey=${path('locked.key')} sslpassword=x`,
      'INVALID_TLS_SETTINGS',
    ],
    ['a DER key', `${holder} sslkey=${path('der.key')}`, { user: 'holder' }],
    ["another's key", `${holder} sslkey=${path('root.key')}`, 'INVALID_TLS_SETTINGS'],
    ['a missing key', `${holder} sslkey=/none`, 'INVALID_TLS_SETTINGS'],
    ['no client certificate', 'user=holder', '28000'],
    [
      'an untrusted client certificate',
      `user=holder sslmode=require sslcert=${path('impostor.crt')} sslkey=${path('impostor.key')}`,
      'TLS_FAILED',
    ],
    ['an older version', 'ssl_max_protocol_version=tlsv1.2', { tls: 'TLSv1.2' }],
    ['channel binding', 'channel_binding=require', secure],
    ['channel binding with verification', `channel_binding=require ${full}`, secure],
    ['no channel binding', 'channel_binding=disable', secure],
    ['channel binding under trust', 'channel_binding=require user=trusted', 'AUTH_METHOD_REFUSED'],
  ])('%s', (_, extra, outcome) => compare(extra, outcome))

  test.runIf(hasNewLibpq).each<any>([
    ['the system does not know our root', 'sslrootcert=system', UNTRUSTED],
    ['the system root needs verify-full', 'sslrootcert=system sslmode=require', 'INVALID_OPTION'],
    ['direct TLS', `sslnegotiation=direct ${full}`, majorVersion >= 17 ? secure : 'CONNECT_FAILED'],
    ['direct TLS needs require', 'sslnegotiation=direct', 'INVALID_OPTION'],
    ['a withheld client certificate', `${holder} sslcertmode=disable`, '28000'],
    ['a required client certificate', `${holder} sslcertmode=require`, { user: 'holder' }],
    ['a required client certificate that is missing', 'sslcertmode=require', 'AUTH_METHOD_REFUSED'],
  ])('%s', (_, extra, outcome) => compare(extra, outcome, 'new'))

  test.runIf(hasNewLibpq)("sslrootcert=system trusts OpenSSL's roots, and checks the name", async () => {
    vi.stubEnv('SSL_CERT_FILE', path('root.crt'))
    await compare('sslrootcert=system', secure, 'new')
    await compare('sslrootcert=system host=other.invalid', UNTRUSTED, 'new')
  })

  test('the files in ~/.postgresql are the defaults', async () => {
    mkdirSync(`${home.path}/.postgresql`)
    const files = { 'root.crt': 'root.crt', 'holder.crt': 'postgresql.crt', 'holder.key': 'postgresql.key' }
    for (const [from, to] of Object.entries(files)) cpSync(path(from), `${home.path}/.postgresql/${to}`)
    await compare('sslmode=verify-full user=holder', { user: 'holder' })
  })
})

describe.skipIf(!openssl)('TLS options in code', () => {
  test('they merge with those of the string', async () => {
    const identity = { cert: read('holder.crt'), key: read('holder.key') }
    expect(await session(`${base} ${full} user=holder`, { ssl: identity })).toMatchObject({ user: 'holder' })
    const ssl = { ca: read('root.crt') }
    expect(await session(`${base} ${holder} sslmode=verify-full`, { ssl })).toMatchObject({ user: 'holder' })
    const error = await failure(open(`${url}?sslmode=require`, { ssl: { ca: read('stranger.crt') } }))
    expect(error.code).toBe(UNTRUSTED)
  })

  test("a secureContext's roots are checked under require too", async () => {
    const ssl = (file) => ({ ssl: { secureContext: createSecureContext({ ca: read(file) }) } })
    expect(await session(`${url}?sslmode=require`, ssl('root.crt'))).toMatchObject(secure)
    expect((await failure(open(`${url}?sslmode=require`, ssl('stranger.crt')))).code).toBe(UNTRUSTED)
  })

  test('they verify in full unless told otherwise, whatever the environment says', async () => {
    vi.spyOn(process, 'emitWarning').mockImplementationOnce(() => {})
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0')
    vi.stubEnv('PGSSLMODE', 'require')
    const ca = read('root.crt')
    const elsewhere = `${base} host=other.invalid`
    expect((await failure(open(url, { ssl: true }))).code).toBe(UNTRUSTED)
    expect((await failure(open(elsewhere, { ssl: { ca } }))).message).toContain('not for other.invalid')
    expect(await session(elsewhere, { ssl: { ca, servername: 'localhost' } })).toMatchObject(secure)
    expect(await session(elsewhere, { ssl: { ca, checkServerIdentity() {} } })).toMatchObject(secure)
    expect(await session(url, { ssl: { rejectUnauthorized: false } })).toMatchObject(secure)
    expect(await session(url, { ssl: false })).toMatchObject(plain)
  })

  test('a checkServerIdentity that refuses or throws fails the connection', async () => {
    const cause = new Error('not pinned')
    const throwing = () => {
      throw cause
    }
    for (const checkServerIdentity of [() => cause, throwing]) {
      const error = await failure(open(url, { ssl: { ca: read('root.crt'), checkServerIdentity } }))
      expect(error).toMatchObject({ code: UNTRUSTED, cause })
    }
  })

  test('neither settings nor errors show a key or a passphrase', async () => {
    const key = read('holder.key')
    const seen = [
      resolveSettings(`${url}?sslpassword=hunter2`, { ssl: { key } }),
      await failure(open(url, { ssl: { key, passphrase: 24681357 } })),
      await failure(open(`${base} ${holder} sslkey='${key}'`)),
    ]
    for (const secret of ['hunter2', '24681357', key.split('\n')[1]])
      expect(shown(seen)).not.toContain(secret)
  })
})

describe.skipIf(!openssl)('a TLS connection', () => {
  test.each([
    ['verification', `sslrootcert=${path('stranger.crt')}`, UNTRUSTED],
    ['password', 'password=wrong', '28P01'],
  ])('never falls back to plain text after a failed %s', async (_, parameter, code) => {
    const proxy = await startProxy(url)
    expect((await failure(open(`${proxy.url}?sslmode=prefer&${parameter}`))).code).toBe(code)
    expect(proxy.links).toHaveLength(1)
    expect(Buffer.concat(proxy.links[0].sent).includes('client_encoding')).toBe(false)
  })

  test('is verified against the host that answered, not the first', async () => {
    const hosts = (names) => `${base} ${full} host=${names} hostaddr=,127.0.0.1`
    expect(await session(hosts(`${home.path},localhost`))).toMatchObject(secure)
    expect((await failure(open(hosts(`${home.path},other.invalid`)))).code).toBe(UNTRUSTED)
  })

  test('picks up a renewed root file, saved by any editor', async () => {
    const file = home.write('root.crt', read('stranger.crt'))
    const settings = resolveSettings(`${base} sslmode=verify-full sslrootcert=${file}`, {})
    expect((await failure(openWire(settings))).code).toBe(UNTRUSTED)
    home.write('root.crt', `\ufeff${read('root.crt').replaceAll('\n', '\r\n')}`)
    ;(await openWire(settings)).end()
  })

  test('writes its keys to sslkeylogfile', async () => {
    await session(`${base} sslkeylogfile=${home.path}/keys`)
    await until(() => readFileSync(`${home.path}/keys`, 'utf8')).toContain('CLIENT_TRAFFIC_SECRET_0')
  })

  test('carries large messages both ways', async () => {
    const text = 'é'.repeat(500_000)
    expect((await ask(await open(url), `select '${text}'`)) === text).toBe(true)
  })

  test('stops a query at its timeoutMs, and goes on', async () => {
    await using connection = await connect(`${base} ${full} ${holder}`)
    const whoAmI = () => connection.queryOne('select pid, ssl from pg_stat_ssl where pid = pg_backend_pid()')
    const before = await whoAmI()
    const error = await failure(connection.query('select pg_sleep(60)', [], { timeoutMs: 200 }))
    expect(error.code).toBe('QUERY_TIMEOUT')
    expect(await whoAmI()).toEqual({ ...before, ssl: true })
  })

  const negotiations = majorVersion >= 17 ? ['postgres', 'direct'] : ['postgres']
  test.each(negotiations)('sends its cancel request over TLS (%s)', async (negotiation) => {
    const proxy = await startProxy(url)
    const wire = await open(`${proxy.url}?sslmode=verify-full&${root}&sslnegotiation=${negotiation}`)
    const sleeping = failure(ask(wire, 'select pg_sleep(60)'))
    await until(() => admin("select 1 from pg_stat_activity where wait_event = 'PgSleep'")).toHaveLength(1)
    await wire.cancel(new AbortController().signal)
    expect((await sleeping).code).toBe('57014')
    const handshake = proxy.links[1].sent[negotiation === 'direct' ? 0 : 1]
    expect(handshake[0]).toBe(0x16)
    expect(Buffer.concat(proxy.links[1].sent).includes(Buffer.from('04d2162e', 'hex'))).toBe(false)
  })
})

// These replace the server's certificate, so they come last.
describe.skipIf(!openssl || !psql)('other server certificates', () => {
  async function serve(name, options) {
    const { cert, key } = issue(name, options)
    server.writeFile('server.crt', cert)
    server.writeFile('server.key', key)
    await admin('select pg_reload_conf()')
    const pinned = `${base} sslmode=verify-ca sslrootcert=${path(`${name}.crt`)} channel_binding=disable`
    await vi.waitFor(() => session(pinned), { timeout: 10_000 })
  }

  test.each([
    ['ECDSA and SHA-384', 'a', { more: '-sha384' }],
    ['RSA and SHA-512', 'b', { key: 'rsa:2048', more: '-sha512' }],
    ['RSA-PSS and SHA-384', 'c', { key: 'rsa:2048', more: '-sha384 -sigopt rsa_padding_mode:pss' }],
  ])('channel binding works with %s', async (_, name, options) => {
    await serve(name, options)
    await compare('channel_binding=require', secure)
  })

  test.each<any>([
    ['a name in the common name', 'd', { cn: 'localhost' }, 'localhost', secure],
    ['an address in the common name', 'e', { cn: '127.0.0.1' }, '127.0.0.1', secure],
    ['an address among the DNS names', 'f', { names: 'DNS:127.0.0.1' }, '127.0.0.1', secure],
    [
      'a common name beside another address',
      'g',
      { cn: '127.0.0.1', names: 'IP:127.0.0.2' },
      '127.0.0.1',
      UNTRUSTED,
    ],
    ['localhost, dialled by address', 'h', { names: 'DNS:localhost' }, '127.0.0.1', UNTRUSTED],
    ['an IPv6 address', 'i', { names: 'IP:::1' }, '0:0::1', secure],
    ['a wildcard over one label', 'j', { names: 'DNS:*.invalid' }, 'db.invalid', secure],
    ['a wildcard and an underscore', 'k', { names: 'DNS:*.db.invalid' }, 'my_db.db.invalid', secure],
  ])('verify-full judges %s as psql does', async (_, name, options, host, outcome) => {
    await serve(name, options)
    await compare(`sslmode=verify-full sslrootcert=${path(`${name}.crt`)} host=${host}`, outcome)
  })
})
