// What version 0.1.0 stored must resume whole. That version is built from the repository's history.
import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { formatLsn, parseLsn } from 'pgloom/replication'
import { afterAll, expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { root } from '../../support/doc-examples.js'
import { ids, published, reader, warnings } from '../fixture.js'

const RELEASE = '64ee4a1'

mkdirSync(join(root, 'node_modules/.cache'), { recursive: true })
const folder = mkdtempSync(join(root, 'node_modules/.cache/released-'))
afterAll(() => rmSync(folder, { recursive: true }))
const archive = execFileSync('git', ['archive', RELEASE, 'src'], { cwd: root, maxBuffer: 2 ** 26 })
execFileSync('tar', ['-x', '-C', folder], { input: archive })
const outfile = join(folder, 'replication.mjs')
const entryPoints = [join(folder, 'src/replication/index.ts')]
await build({ entryPoints, outfile, bundle: true, format: 'esm', platform: 'node', packages: 'external' })
const released = await import(outfile)

const database = await testDatabase()
const upgrades = [{}, { createSlot: false }, { snapshot: true }]
if (database.majorVersion >= 17) upgrades.push({ failover: true, createSlot: false })

test.each([false, true].flatMap((snapshot) => upgrades.map((options) => [snapshot, options])))(
  'a slot that 0.1.0 made (snapshot: %s) resumes after its last acknowledgement, with %j',
  async (snapshot, options) => {
    const { table, slot, open, insert } = await published(database)
    warnings()
    const old = await released.subscribe(database.url, { slot, publications: [table], snapshot })
    const { transaction } = reader(old)
    if (snapshot) old.ack((await transaction()).lsn)
    const stored = []
    for (const id of [1, 2]) stored.push(released.formatLsn((await insert(id).then(transaction)).lsn))
    old.ack(released.parseLsn(stored[0]))
    await old.close()
    await database.admin("select pg_logical_emit_message(false, 'kept', '')")
    await insert(3)

    const changes = await open(options)
    expect(changes.stats().acknowledged).toBe(parseLsn(stored[0]))
    const [repeated, fresh] = [await changes.transaction(), await changes.transaction()]
    expect([ids(repeated), formatLsn(repeated.lsn)]).toEqual([[2], stored[1]])
    expect([fresh[0].prefix, ids(fresh)]).toEqual(['kept', [3]])
  },
)

test('a snapshot that 0.1.0 is reading keeps this version off its slot', async () => {
  const { table, slot, open } = await published(database)
  const old = await released.subscribe(database.url, { slot, publications: [table], snapshot: true })
  await expect(open({ snapshot: true })).rejects.toMatchObject({ code: 'SLOT_IN_USE' })
  await old.close()
})
