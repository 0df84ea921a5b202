import { createHash, createHmac, pbkdf2Sync } from 'node:crypto'
import { existsSync, readFileSync } from 'node:fs'
import { describe, expect, test, vi } from 'vitest'
import { ask, deadPort, failure, open, session, shown, useEmptyHome } from './probe.js'
import { bothReach, bothRefuse, hasNewLibpq, psql, startOwnServer } from './psql-oracle.js'

const home = useEmptyHome()
const { server, admin, majorVersion } = await startOwnServer(
  [
    'host all trusted all trust',
    'host all clear all password',
    'host all hashed all md5',
    'host all rejected all reject',
    'host all all all scram-sha-256',
    'local all all scram-sha-256',
  ],
  (own) => {
    if (process.platform !== 'linux') return
    own.configure({ unix_socket_directories: `${own.directory},@pgloom-${own.port}` })
  },
)
const { port, directory } = server
const at = `127.0.0.1:${port}`
const tcp = `host=127.0.0.1 port=${port}`
const ann = `user=ann password=secret dbname=shop`
const dead = await deadPort()
const hasIpv6 = existsSync('/proc/net/if_inet6') && readFileSync('/proc/net/if_inet6', 'utf8').includes('lo')

const ODD = String.raw`p@:/?#&=%+ '\é`
for (const sql of [
  `create role ann login password 'secret'; create role trusted login; create role rejected login`,
  `create role clear login password 'sécret'; create role changing login`,
  `create role "o d@d" login password $$${ODD}$$; create role marks login password 'a#b?c:d+e&f=g'`,
  `set password_encryption = md5; create role hashed login password 'sécret'; reset password_encryption`,
  'create database shop',
  'create database ann',
  'create database "a b/é@x"',
]) {
  await admin(sql)
}
const shop = { user: 'ann', database: 'shop' }

describe.skipIf(!psql)('a string means what it means to psql', () => {
  const encoded = encodeURIComponent
  test.each<any>([
    ['a URL', `postgres://ann:secret@${at}/shop`, { ...shop, address: '127.0.0.1', tls: 'plain' }],
    ['the long scheme', `postgresql://ann:secret@localhost:${port}/shop`, shop],
    ['no database', `postgres://ann:secret@${at}`, { database: 'ann' }],
    ['an empty path and query', `postgres://ann:secret@${at}/?`, { database: 'ann' }],
    ['no host', 'postgres://ann:secret@/shop', { address: 'socket' }],
    ['only a port', `postgres://ann:secret@:${port}/shop`, { address: 'socket' }],
    ['only parameters', `postgres://?host=127.0.0.1&user=ann&password=secret&dbname=shop&`, shop],
    [
      'parameters over parts',
      `postgres://x:y@127.0.0.1:${dead}/z?port=${port}&user=ann&password=secret&dbname=shop`,
      shop,
    ],
    [
      'percent-encoding',
      `postgres://o%20d%40d:${encoded(ODD)}@${at}/${encoded('a b/é@x')}`,
      { user: 'o d@d' },
    ],
    ['a bare / and @ in the database', `postgres://ann:secret@${at}/a%20b/é@x`, { database: 'a b/é@x' }],
    ['bare marks in a password', `postgres://marks:a#b?c:d+e&f=g@${at}/shop`, { user: 'marks' }],
    ['an encoded name', `postgres://ann:secret@${at}/shop?%61pplication_name=x`, { name: 'x' }],
    [
      'a plus, which is no space',
      `postgres://ann:secret@${at}?application_name=a+b@c#d`,
      { name: 'a+b@c#d' },
    ],
    [
      'a socket as the host',
      `postgres://ann:secret@${encoded(directory)}:${port}/shop`,
      { address: 'socket' },
    ],
    [
      'a socket as a parameter',
      `postgres://ann:secret@127.0.0.1/shop?host=${directory}`,
      { address: 'socket' },
    ],
    ['options in a URL', `postgres://ann:secret@${at}?options=-c%20search_path%3Dapp`, { path: 'app' }],
    ['several hosts in a URL', `postgres://ann:secret@127.0.0.1:${dead},${at}/shop`, shop],
    ['keywords', `${tcp} ${ann}`, shop],
    ['spaces around keywords', ` host = 127.0.0.1\tuser= ann\r\npassword ='secret'dbname=shop `, shop],
    [
      'quotes and backslashes',
      String.raw`user=o\ d@d password='p@:/?#&=%+ \'\\é' dbname=shop`,
      { user: 'o d@d' },
    ],
    ['a repeated keyword', `dbname=none ${ann}`, shop],
    ['an empty value', `${ann} dbname=''`, { database: 'ann' }],
    ['an escaped last space', String.raw`${ann} application_name=a\ `, { name: 'a ' }],
    [
      'options as a keyword',
      String.raw`${ann} options='-c search_path=a,\\ b --TimeZone=Asia/Tokyo'`,
      { path: 'a, b', zone: 'Asia/Tokyo' },
    ],
    ['hostaddr', `${ann} host=db.invalid hostaddr=127.0.0.1`, { address: '127.0.0.1' }],
    [
      'one port for two hosts',
      `${ann} host=${directory}/none,127.0.0.1 port=${port}`,
      { address: '127.0.0.1' },
    ],
    [
      'a port for each host',
      `${ann} host=127.0.0.1,${directory} port=${dead},${port}`,
      { address: 'socket' },
    ],
    ['sslmode on a socket', `${ann} sslmode=verify-full`, { address: 'socket', tls: 'plain' }],
    ['sslmode=allow', `${tcp} ${ann} sslmode=allow`, { tls: 'plain' }],
    [
      'settings of no effect',
      `${tcp} ${ann} connect_timeout=5 keepalives=1 keepalives_idle=30 keepalives_count=3 gssencmode=disable sslcompression=0 krbsrvname=x`,
      shop,
    ],
  ])('%s', (_, text, expected) => bothReach(text, expected))

  test.runIf(hasIpv6)('an IPv6 address', async () => {
    await bothReach(`postgres://ann:secret@[::1]:${port}/shop`, { address: '::1' })
    await bothReach(`host=::1 ${ann}`, { address: '::1' })
  })

  test.runIf(process.platform === 'linux')('an abstract socket', async () => {
    const text = `host=@pgloom-${port} ${ann}`
    if (Number.parseInt(process.versions.node, 10) >= 22) await bothReach(text, { address: 'socket' })
    else expect((await failure(open(text))).message).toContain('needs Node 22')
  })

  test.each([
    ['a wrong password', `${tcp} user=ann password=wrong`, '28P01'],
    ['no password', `${tcp} user=ann`, 'PASSWORD_REQUIRED'],
    ['no such database', `${tcp} ${ann} dbname=none`, '3D000'],
    ['a rejecting pg_hba.conf', `${tcp} user=rejected`, '28000'],
    ['bad options', `${ann} options=-cnothing=1`, '42704'],
    ['a closed port', `host=127.0.0.1 port=${dead}`, 'CONNECT_FAILED'],
    ['TLS that the server lacks', `${tcp} ${ann} sslmode=require`, 'TLS_UNAVAILABLE'],
    ["JDBC's ssl=true", `postgres://ann:secret@${at}?ssl=true`, 'TLS_UNAVAILABLE'],
    ['the old requiressl', `${tcp} ${ann} requiressl=1`, 'TLS_UNAVAILABLE'],
    ['binding without TLS', `${tcp} ${ann} channel_binding=require`, 'AUTH_METHOD_REFUSED'],
    ['GSS encryption', `${tcp} ${ann} gssencmode=require`, 'INVALID_OPTION'],
    ['a misspelt sslmode', `${ann} sslmode=required`, 'INVALID_OPTION'],
    ['an empty sslmode', `${ann} sslmode=''`, 'INVALID_OPTION'],
    ['a port out of range', `${ann} port=65536`, 'INVALID_OPTION'],
    ['too many ports', `${ann} port=${port},${port}`, 'INVALID_OPTION'],
    ['a timeout with a unit', `${ann} connect_timeout=5s`, 'INVALID_OPTION'],
    ['an unknown keyword', `${ann} colour=red`, 'INVALID_CONNECTION_STRING'],
    ['an open quote', `${ann} options='x`, 'INVALID_CONNECTION_STRING'],
    ['a bad percent sign', `postgres://ann:a%zz@${at}`, 'INVALID_CONNECTION_STRING'],
    ['an encoded NUL', `postgres://ann:secret@${at}/shop%00x`, 'INVALID_CONNECTION_STRING'],
    ['an open bracket', 'postgres://[::1/shop', 'INVALID_CONNECTION_STRING'],
    ['an unknown service', 'service=none', 'INVALID_SERVICE'],
    ['a standby where there is none', `${ann} target_session_attrs=standby`, 'CONNECT_FAILED'],
  ])('%s fails in both', (_, text, code) => bothRefuse(text, code).then(() => {}))
})

describe.skipIf(!psql)('variables and files rank as in psql', () => {
  const setEnv = (variables) => {
    for (const [name, value] of Object.entries<string>(variables)) vi.stubEnv(name, value)
  }

  test('the PG variables fill in what the string leaves out', async () => {
    setEnv({ PGHOST: '127.0.0.1', PGUSER: 'ann', PGPASSWORD: 'secret', PGDATABASE: 'shop' })
    setEnv({ PGAPPNAME: 'env', PGOPTIONS: '-c search_path=env', PGTZ: 'Asia/Tokyo' })
    const all = { ...shop, address: '127.0.0.1', name: 'env', path: 'env', zone: 'Asia/Tokyo' }
    await bothReach('', all)
    await bothReach('postgres://', all)
    await bothReach('ann', { database: 'ann' })
    await bothReach("application_name=own options=''", { name: 'own', path: '"$user", public' })
    setEnv({ PGSSLMODE: 'require' })
    await bothRefuse('', 'TLS_UNAVAILABLE')
    await bothReach('sslmode=disable', all)
  })

  test('a service ranks between the string and the variables', async () => {
    const service = `# mine\n[other]\nuser=x\n\n [shop] \n${ann.replaceAll(' ', '\r\n')}\napplication_name=first\napplication_name=second\n[last]\nbroken`
    home.write('.pg_service.conf', service)
    setEnv({ PGAPPNAME: 'env', PGUSER: 'nobody', PGOPTIONS: '-c search_path=env' })
    await bothReach('service=shop', { ...shop, name: 'first', path: 'env' })
    await bothReach('postgres:///ann?service=shop', { user: 'ann', database: 'ann' })
    await bothRefuse('service=last', 'INVALID_SERVICE')
    setEnv({ PGSERVICE: 'shop' })
    await bothReach('application_name=own', { ...shop, name: 'own' })
  })

  test("the system's service file serves what the user's lacks", async () => {
    const body = ann.replaceAll(' ', '\n')
    home.write(
      'pg_service.conf',
      `[a]\n${body}\napplication_name=system\n[b]\n${body}\napplication_name=system`,
    )
    setEnv({ PGSERVICEFILE: home.write('mine', `[a]\n${body}`) })
    await bothReach('service=a', { name: '' })
    await bothReach('service=b', { name: 'system' })
    setEnv({ PGSERVICEFILE: `${home.path}/none` })
    await bothRefuse('service=b', 'INVALID_SERVICE')
  })

  test("the password file's first matching line counts, and only when no password is given", async () => {
    const lines = [
      '#*:*:*:*:no',
      `127.0.0.1:${dead}:*:*:no`,
      '*:*:ann:ann:wrong',
      `127.0.0.1:${port}:shop:ann:secret:extra`,
    ]
    home.write('.pgpass', `${lines.join('\r\n')}\r\n*:*:*:o d@d:${ODD.replace(/[:\\]/g, '\\$&')}`)
    await bothReach(`${tcp} user=ann dbname=shop`, shop)
    await bothReach(`${tcp} user=ann dbname=shop password=''`, shop)
    await bothReach(`${tcp} user='o d@d' dbname=shop`, { user: 'o d@d' })
    await bothRefuse('user=ann dbname=shop', 'PASSWORD_REQUIRED')
    expect((await bothRefuse(`${tcp} user=ann`, '28P01')).message).toContain(`line 3 of ${home.path}/.pgpass`)
    setEnv({ PGPASSWORD: 'wrong' })
    await bothRefuse(`${tcp} user=ann dbname=shop`, '28P01')
  })

  test('a space after a password in the file is part of it, and the error points there', async () => {
    home.write('.pgpass', '*:*:*:*:secret \n')
    expect((await bothRefuse('user=ann', '28P01')).message).toContain('spaces around it')
  })

  test('each host has its own line in the password file', async () => {
    setEnv({ PGPASSFILE: home.write('env', '*:*:*:*:wrong') })
    const file = home.write('own', `*:${dead}:*:*:wrong\ndb.invalid:${port}:*:*:secret`)
    const hosts = `host=db.invalid,db.invalid hostaddr=127.0.0.1,127.0.0.1 port=${dead},${port}`
    await bothReach(`${hosts} user=ann passfile=${file}`, { user: 'ann' })
    await bothRefuse(`${hosts} user=ann`, '28P01')
  })

  test('a password file that others can read is ignored, and the error says so', async () => {
    home.write('.pgpass', '*:*:*:*:secret', 0o644)
    expect((await bothRefuse('user=ann', 'PASSWORD_REQUIRED')).message).toContain('chmod 600')
  })
})

describe.skipIf(!psql)('authentication', () => {
  const logins = {
    none: `${tcp} dbname=shop user=trusted`,
    password: `${tcp} dbname=shop user=clear password=sécret`,
    md5: `${tcp} dbname=shop user=hashed password=sécret`,
    'scram-sha-256': `${tcp} ${ann}`,
  }

  test.each(Object.entries(logins))('%s lets us in', (_, text) => bothReach(text, { database: 'shop' }))

  test.runIf(hasNewLibpq).each(Object.entries(logins))('require_auth decides on %s', async (method, text) => {
    await bothReach(`${text} require_auth=gss,${method}`, {}, 'new')
    await bothReach(`${text} require_auth=!gss,!sspi`, {}, 'new')
    await bothRefuse(`${text} require_auth=!${method}`, 'AUTH_METHOD_REFUSED', 'new')
    await bothRefuse(`${text} require_auth=sspi`, 'AUTH_METHOD_REFUSED', 'new')
    await bothRefuse(`${text} require_auth=${method},!gss`, 'INVALID_OPTION', 'new')
  })

  test.each([
    ['a soft hyphen', 'I\u00adX', 'IX'],
    ['a Roman numeral', '\u2168', 'IX'],
    ['a combining accent', 'e\u0301', 'é'],
    ['a no-break space', 'a\u00a0b', 'a b'],
    ['an emoji, which SASLprep forbids', '\u2168😀'],
    ['a letter newer than SASLprep', 'x\u1d43'],
    ['a tone mark', 'a\u0340'],
    ['mixed directions', 'a\u05d0\u2168'],
    ['nothing but a soft hyphen', '\u00ad'],
  ])('a password with %s is prepared as the server does', async (_, password, equivalent = password) => {
    await admin(`alter role changing password '${equivalent}'`)
    await bothReach(`${tcp} dbname=shop user=changing password='${password}'`, { user: 'changing' })
  })

  test.runIf(hasNewLibpq)('SCRAM keys stand in for the password', async () => {
    const [{ rolpassword }] = await admin("select rolpassword from pg_authid where rolname = 'ann'")
    const [, iterations, salt] = rolpassword.split(/[$:]/)
    const salted = pbkdf2Sync('secret', Buffer.from(salt, 'base64'), Number(iterations), 32, 'sha256')
    const key = (name) => createHmac('sha256', salted).update(name).digest('base64')
    const text = `${tcp} user=ann scram_client_key=${key('Client Key')} scram_server_key=`
    await bothReach(text + key('Server Key'), { user: 'ann' }, 'new')
    await bothRefuse(text + createHash('sha256').digest('base64'), 'SERVER_NOT_AUTHENTIC', 'new')
  })

  test.runIf(hasNewLibpq)('protocol 3.2 is used on request, where the server has it', async () => {
    await bothReach(`${ann} max_protocol_version=latest`, shop, 'new')
    if (majorVersion >= 18) await bothReach(`${ann} min_protocol_version=3.2`, shop, 'new')
    else await bothRefuse(`${ann} min_protocol_version=3.2`, 'PROTOCOL_UNSUPPORTED', 'new')
    await bothRefuse(`${ann} min_protocol_version=3.2 max_protocol_version=3.0`, 'INVALID_OPTION', 'new')
  })
})

describe('beyond psql', () => {
  test('a password function is called for each connection that needs a password', async () => {
    const password = vi.fn(async () => `token${password.mock.calls.length}`)
    for (const token of ['token1', 'token2']) {
      await admin(`alter role changing password '${token}'`)
      await session(`postgres://changing:stale@${at}/shop`, { password })
    }
    await session(`postgres://trusted@${at}/shop`, { password })
    expect(password.mock.calls).toEqual(
      Array(2).fill([{ host: '127.0.0.1', port, user: 'changing', database: 'shop' }]),
    )
  })

  test('a password function that throws, gives no text or hangs fails the connection', async () => {
    const cause = new Error('no token')
    const attempt = (password, connectTimeoutMs = 0) =>
      failure(open(`${tcp} ${ann}`, { password, connectTimeoutMs }))
    expect(await attempt(() => Promise.reject(cause))).toMatchObject({
      code: 'PASSWORD_FUNCTION_FAILED',
      cause,
    })
    expect(await attempt(() => undefined)).toMatchObject({ code: 'PASSWORD_FUNCTION_FAILED' })
    expect((await attempt(() => new Promise(() => {}), 200)).message).toContain('timed out after 200 ms')
  })

  test.each(['client_encoding=LATIN1', "options='-c client_encoding=LATIN1'"])(
    'text is right under %s',
    async (extra) => {
      const wire = await open(`${ann} ${extra}`)
      expect(await ask(wire, "select chr(233) || chr(28450), length('é漢')")).toBe('é漢|2')
    },
  )

  test("node-postgres's options have their effect", async () => {
    const connectionString = `postgres://ann:secret@${at}/shop?lock_timeout=2000`
    const wire = await open(undefined, { connectionString, application_name: 'pg', statement_timeout: 5000 })
    const settings = ['application_name', 'statement_timeout', 'lock_timeout'].map(
      (name) => `current_setting('${name}')`,
    )
    expect(await ask(wire, `select ${settings}`)).toBe('pg|5s|2s')
  })

  test.each(['ann', 'clear', 'hashed'])(
    'neither the error nor the trace of %s shows a wrong password',
    async (user) => {
      const lines = []
      const wireTrace = { write: (line) => lines.push(line) }
      const error = await failure(open(`postgres://${user}:hunter2@${at}/shop`, { wireTrace }))
      expect(error.code).toBe('28P01')
      expect(lines.join('')).toContain('ErrorResponse')
      expect(shown([error, lines])).not.toContain('hunter2')
    },
  )
})
