// Run by .ci/checks/sign-in.
import { execFileSync, spawn } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { connect, createPool } from 'pgloom'
import { afterAll, describe, expect, test, vi } from 'vitest'
import { ScratchServer } from '../../src/codegen/scratch-server.js'
import { systemFile } from '../support/system-package.js'
import { deadPort, failure } from './probe.js'

const tools = process.env.PGLOOM_SIGN_IN_TOOLS

/** A realm on loopback that looks nothing up in DNS, with a ticket for ann. Gives the server's keytab. */
async function startRealm() {
  const directory = mkdtempSync(join(tmpdir(), 'pgloom-realm-'))
  const path = (name) => join(directory, name)
  const address = `127.0.0.1:${await deadPort()}`
  const config = `[libdefaults]
    default_realm = PGLOOM.TEST
    dns_lookup_kdc = false
    dns_lookup_realm = false
    dns_uri_lookup = false
    dns_canonicalize_hostname = false
    rdns = false
    qualify_shortname = ""
    udp_preference_limit = 1
    [realms]
    PGLOOM.TEST = {
      kdc = ${address}
      kdc_listen = ${address}
      kdc_tcp_listen = ${address}
      database_name = ${path('principals')}
      key_stash_file = ${path('stash')}
    }
    [logging]
    default = FILE:${path('log')}`
  writeFileSync(path('krb5.conf'), `${config.replace(/^ +/gm, '')}\n`)
  Object.assign(process.env, {
    KRB5_CONFIG: path('krb5.conf'),
    KRB5_KDC_PROFILE: path('krb5.conf'),
    KRB5CCNAME: `FILE:${path('tickets')}`,
    KRB5RCACHETYPE: 'none',
  })
  const run = (program, ...args) => execFileSync(systemFile(program, 'krb5-kdc'), args, { stdio: 'pipe' })
  run('kdb5_util', 'create', '-s', '-P', 'master')
  for (const [name, keytab] of [
    ['ann', 'ann.keytab'],
    ['postgres/localhost', 'server.keytab'],
    ['shop/localhost', 'server.keytab'],
  ]) {
    run('kadmin.local', '-q', `addprinc -randkey ${name}`)
    run('kadmin.local', '-q', `ktadd -k ${path(keytab)} ${name}`)
  }
  const kdc = spawn(systemFile('krb5kdc', 'krb5-kdc'), ['-n'], { stdio: 'ignore' })
  afterAll(() => {
    kdc.kill()
    rmSync(directory, { recursive: true })
  })
  await vi.waitFor(() => run('kinit', '-kt', path('ann.keytab'), 'ann'), { timeout: 20_000 })
  return { keytab: readFileSync(path('server.keytab')), config: readFileSync(path('krb5.conf')) }
}

describe('GSSAPI with the kerberos package', async () => {
  if (!tools) return void test.skip('needs what its check installs')
  const kerberos = createRequire(join(tools, 'index.js'))('kerberos')
  const gss = (target) => kerberos.initializeClient(target)
  const realm = await startRealm()
  const server = await ScratchServer.create({ binaries: '/usr/lib/postgresql/15' })
  afterAll(() => server.remove())
  server.configure({ krb_server_keyfile: server.writeFile('keytab', realm.keytab) })
  server.writeFile(
    'data/pg_hba.conf',
    'host all postgres all scram-sha-256\nhost all all all gss include_realm=0',
  )
  // A copy that the server's account can read, so that it does not fall back on DNS either.
  process.env.KRB5_CONFIG = server.writeFile('krb5.conf', realm.config)
  await server.start()
  {
    await using admin = await connect(server.url)
    await admin.script('create role ann login; create role bob login')
  }
  const url = `host=localhost hostaddr=127.0.0.1 port=${server.port} dbname=postgres user=ann`
  const WHO = 'select gss_authenticated, principal from pg_stat_gssapi where pid = pg_backend_pid()'
  const ann = { gss_authenticated: true, principal: 'ann@PGLOOM.TEST' }

  test('each connection of a pool signs in with the ticket', async () => {
    await using pool = createPool(url, { gss, requireAuth: 'gss' })
    await using first = await pool.acquire()
    await using second = await pool.acquire()
    expect([await first.queryOne(WHO), await second.queryOne(WHO)]).toEqual([ann, ann])
  })

  test('krbsrvname names the service', async () => {
    const spy = vi.fn(gss)
    await using connection = await connect(`${url} krbsrvname=shop`, { gss: spy })
    expect(await connection.queryOne(WHO)).toEqual(ann)
    expect(spy.mock.calls[0][0]).toBe('shop@localhost')
  })

  test("the server refuses another user's ticket", async () => {
    await expect(connect(url, { gss, user: 'bob' })).rejects.toMatchObject({ code: '28000' })
  })

  test("Kerberos's own failure is passed on with the target", async () => {
    const error = await failure(connect(`${url} krbsrvname=nobody`, { gss }))
    expect(error).toMatchObject({
      code: 'GSS_FAILED',
      message: expect.stringMatching(/nobody@localhost.*not found/),
    })
  })

  test('require_auth refuses GSS before a ticket is fetched, and a password where GSS is required', async () => {
    const spy = vi.fn(gss)
    const refused = { code: 'AUTH_METHOD_REFUSED' }
    await expect(connect(url, { gss: spy, requireAuth: '!gss' })).rejects.toMatchObject(refused)
    await expect(connect(server.url, { gss: spy, requireAuth: 'gss' })).rejects.toMatchObject(refused)
    expect(spy).not.toHaveBeenCalled()
  })

  test('without the option, the error names it', async () => {
    const error = await failure(connect(url))
    expect(error).toMatchObject({ code: 'AUTH_UNSUPPORTED', message: expect.stringContaining('option gss') })
  })
})
