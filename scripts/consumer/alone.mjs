// Runs where no optional peer is installed.
import { deepStrictEqual, equal, rejects } from 'node:assert/strict'
import { createRequire } from 'node:module'
import { connect } from 'pgloom'
import { Backend } from 'pgloom/protocol'
import 'pgloom/replication'

const require = createRequire(import.meta.url)
for (const peer of Object.keys(require('pgloom/package.json').peerDependencies)) {
  await rejects(import(peer), { code: 'ERR_MODULE_NOT_FOUND' })
}
equal(require('pgloom').connect, connect)
equal(require('pgloom/protocol').Backend, Backend)

const connection = await connect(process.env.DATABASE_URL)
deepStrictEqual(await connection.queryOne('select full_title from book'), { full_title: 'Emma' })
await connection.end()
console.log('ok')
