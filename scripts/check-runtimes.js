// Runs runtimes/ on Node, Bun, Deno, workerd and Jest, and installs the package with pnpm.
// Arguments name the ones to check: `node scripts/check-runtimes.js deno jest`.
import { equal, match, notEqual } from 'node:assert/strict'
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { connect } from 'pgloom'
import { freePort, ScratchServer } from '../dist/src/codegen/scratch-server.js'
import { root } from './entry-points.js'
import { addBooks, attempt, check, gitUrl, locked, makeApp, pack, report, run, scratch } from './test-apps.js'

/** The versions that docs/deploying.md names. */
const TOOLS = {
  bun: ['bun@1.5.0'],
  deno: ['deno@2.9.6'],
  jest: ['jest@30.5.2'],
  workerd: ['miniflare@4.20260426.0'],
  pnpm: ['pnpm@12.29.0'],
}
const COMPATIBILITY_DATE = '2026-04-01'

Object.assign(process.env, {
  DENO_NO_UPDATE_CHECK: '1',
  DENO_DIR: join(scratch, 'deno'),
  DO_NOT_TRACK: '1',
  BUN_RUNTIME_TRANSPILER_CACHE_PATH: '0',
  pnpm_config_update_notifier: 'false',
  pnpm_config_store_dir: join(scratch, 'pnpm-store'),
})

function certificate(name, ...options) {
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${name}`
  run(scratch, 'openssl', ...`${request} -keyout ${name}.key -out ${name}.crt`.split(' '), ...options)
  return readFileSync(join(scratch, `${name}.crt`), 'utf8')
}

async function startServer() {
  const ca = certificate('authority')
  const extensions = ['-addext', 'subjectAltName=DNS:localhost', '-addext', 'basicConstraints=CA:FALSE']
  const own = certificate('localhost', '-CA', 'authority.crt', '-CAkey', 'authority.key', ...extensions)
  const server = await ScratchServer.create()
  server.configure({
    ssl: 'on',
    ssl_cert_file: server.writeFile('server.crt', own),
    ssl_key_file: server.writeFile('server.key', readFileSync(join(scratch, 'localhost.key'))),
  })
  await server.start()
  await addBooks(server.url)
  const connection = await connect(server.url)
  await connection.script("create role ann login password 'ﬁancée'")
  await connection.end()
  const url = server.url.replace('127.0.0.1', 'localhost')
  const servers = {
    url,
    urlAfterDeadHost: url.replace('@', `@127.0.0.1:${await freePort()},`),
    accentedUrl: `postgres://ann:${encodeURIComponent('ﬁancée')}@localhost:${server.port}/postgres`,
    ca,
    otherCa: certificate('stranger'),
  }
  return { server, servers }
}

const tool = (name) => join(app, 'node_modules/.bin', name)
const prints = (...command) => equal(run(app, ...command), 'ok\n')

async function checkWorkerd(trustedCertificates) {
  const { Miniflare } = createRequire(join(app, 'package.json'))('miniflare')
  // As Wrangler bundles.
  const { outputFiles } = buildSync({
    entryPoints: [join(app, 'worker.mjs')],
    write: false,
    bundle: true,
    format: 'esm',
    conditions: ['workerd', 'worker', 'browser'],
    external: ['node:*'],
  })
  const miniflare = new Miniflare({
    cf: false,
    modules: [{ type: 'ESModule', path: 'worker.mjs', contents: outputFiles[0].text }],
    compatibilityDate: COMPATIBILITY_DATE,
    compatibilityFlags: ['nodejs_compat'],
    bindings: { SERVERS: servers, TRUSTS_SERVER: trustedCertificates.length > 0 },
    hyperdrives: { HYPERDRIVE: `${server.url}?sslmode=disable` },
    outboundService: { network: { allow: ['local'], tlsOptions: { trustedCertificates } } },
    // workerd logs each handshake that fails.
    handleRuntimeStdio: (stdout, stderr) => [stdout.resume(), stderr.resume()],
  })
  const ask = (name) =>
    miniflare.dispatchFetch(`http://localhost/?name=${encodeURIComponent(name)}`, {
      signal: AbortSignal.timeout(60_000),
    })
  try {
    for (const name of await (await ask('')).json()) {
      await check(`workerd: ${name}`, async () => {
        const outcome = await (await ask(name)).text()
        if (outcome !== 'ok') throw new Error(outcome)
      })
    }
  } finally {
    await miniflare.dispose()
  }
}

async function checkJest() {
  cpSync(join(app, 'jest-suite.mjs'), join(app, 'suite.test.mjs'))
  const suite = readFileSync(join(app, 'jest-suite.mjs'), 'utf8')
  buildSync({
    // In CommonJS, `jest` is in scope already.
    stdin: { contents: suite.replace(/^import \{ jest \}.*/m, ''), resolveDir: app },
    outfile: join(app, 'suite.test.cjs'),
    bundle: true,
    packages: 'external',
    platform: 'node',
  })
  for (const [mode, file, ...flags] of [
    ['CommonJS', 'suite.test.cjs'],
    ['ES modules', 'suite.test.mjs', '--experimental-vm-modules'],
  ]) {
    for (const enableGlobally of [false, true]) {
      const config = {
        testRegex: file,
        testTimeout: 20_000,
        fakeTimers: { enableGlobally },
        cacheDirectory: join(scratch, 'jest'),
        watchman: false,
      }
      await check(`Jest, ${mode}, timers faked ${enableGlobally ? 'before' : 'after'} import`, () =>
        run(app, process.execPath, ...flags, tool('jest'), '--config', JSON.stringify(config)),
      )
    }
  }
}

function checkPnpm() {
  const folder = join(scratch, 'with-pnpm')
  mkdirSync(folder)
  writeFileSync(join(folder, 'package.json'), '{ "private": true }')
  cpSync(join(app, 'alone.mjs'), join(folder, 'alone.mjs'))
  const url = gitUrl()
  const refused = attempt(folder, tool('pnpm'), 'add', url)
  notEqual(refused.status, 0)
  match(refused.stdout + refused.stderr, /allowBuilds/)
  run(folder, tool('pnpm'), 'add', `--allow-build=pgloom@${url}`, url)
  equal(run(folder, process.execPath, 'alone.mjs'), 'ok\n')
}

const runtimes = {
  node: () => check('Node', () => prints(process.execPath, 'main.mjs')),
  bun: () => check('Bun', () => prints(tool('bun'), '--no-install', 'main.mjs')),
  deno: () =>
    check('Deno', () =>
      prints(tool('deno'), 'run', '--allow-net', '--allow-env', '--allow-read', '--allow-sys', 'main.mjs'),
    ),
  async workerd() {
    await checkWorkerd([servers.ca])
    await checkWorkerd([])
  },
  jest: checkJest,
  pnpm: () => check('pnpm installs from a git URL once the build is allowed', checkPnpm),
}

const wanted = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(runtimes)
const { server, servers } = await startServer()
process.env.DATABASE_URL = server.url
process.env.SERVERS = JSON.stringify(servers)

// Kysely 0.29 has no CommonJS, which Jest needs.
const libraries = [
  `kysely@${locked('kysely-0.28')}`,
  ...['drizzle-orm', '@opentelemetry/api'].map((name) => `${name}@${locked(name)}`),
]
const app = makeApp('runtimes', [pack(), ...libraries, ...wanted.flatMap((name) => TOOLS[name] ?? [])])
cpSync(join(root, 'scripts/runtimes'), app, { recursive: true })
for (const name of wanted) await runtimes[name]()

await server.remove()
report('runtimes')
