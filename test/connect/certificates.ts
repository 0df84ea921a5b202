import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll } from 'vitest'
import { systemFile } from '../support/system-package.js'

export const openssl = systemFile('openssl', 'openssl')

/** Makes certificates with openssl, as `<name>.crt` and `<name>.key`. Call it at a file's top level. */
export function certificateFactory() {
  const directory = mkdtempSync(join(tmpdir(), 'pgloom-certificates-'))
  afterAll(() => rmSync(directory, { recursive: true }))
  const run = (command) => execFileSync(openssl, command.split(/ +/), { cwd: directory, stdio: 'pipe' })
  const path = (file) => join(directory, file)
  const read = (file) => readFileSync(path(file), 'utf8')
  writeFileSync(path('index'), '')
  writeFileSync(
    path('config'),
    '[req]\ndistinguished_name=dn\n[dn]\n[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=2\n',
  )

  function issue(
    name,
    { by = '', cn = name, names = '', key = 'ec -pkeyopt ec_paramgen_curve:P-256', more = '' } = {},
  ) {
    const issuer = by ? `-CA ${by}.crt -CAkey ${by}.key` : '-addext basicConstraints=critical,CA:TRUE'
    const alternatives = names && `-addext subjectAltName=${names}`
    run(
      `req -config config -x509 -newkey ${key} -nodes -subj /CN=${cn} ${issuer} ${alternatives} ${more} -days 2 -keyout ${name}.key -out ${name}.crt`,
    )
    return { cert: read(`${name}.crt`), key: read(`${name}.key`) }
  }

  /** Writes `<name>.crl`, and the same in a hashed directory `<name>.crls`. */
  function revoke(name, by) {
    const authority = `ca -config config -cert ${by}.crt -keyfile ${by}.key`
    run(`${authority} -revoke ${name}.crt`)
    run(`${authority} -gencrl -out ${name}.crl`)
    mkdirSync(path(`${name}.crls`))
    const hash = run(`crl -hash -noout -in ${name}.crl`).toString().trim()
    writeFileSync(path(`${name}.crls/${hash}.r0`), read(`${name}.crl`))
  }

  return { issue, revoke, run, path, read }
}
