import { cpSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres'
import { migrate as migrateOnPg } from 'drizzle-orm/node-postgres/migrator'
import pg from 'pg'
import { createPool } from 'pgloom'
import { afterAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../support/database.js'

export async function migrateSuite({ drizzle, migrate, migrationsFolder }) {
  const { url, admin } = await testDatabase()
  const pool = createPool(url, { max: 2, types: { int8: 'bigint' } })
  const pgPool = new pg.Pool({ connectionString: url, max: 1 })
  afterAll(() => Promise.all([pool.end(), pgPool.end()]))
  const db = drizzle(pool)

  const clear = () =>
    admin('drop schema if exists public, drizzle, "my schema" cascade; create schema public')
  const state = async (journal = 'drizzle.__drizzle_migrations') => ({
    journal: await admin(`select id, hash, created_at from ${journal} order by id`),
    columns: await admin(`select table_name, column_name, udt_name, column_default
      from information_schema.columns where table_schema = 'public' order by 1, 2`),
  })

  /** A copy of the folder whose last migration holds `sql`. */
  function folderEndingIn(sql) {
    const folder = mkdtempSync(join(tmpdir(), 'pgloom-migrations-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    cpSync(migrationsFolder, folder, { recursive: true })
    const last = readdirSync(folder, { recursive: true, encoding: 'utf8' }).find((file) =>
      /empty.*\.sql$/.test(file),
    )
    writeFileSync(join(folder, last), sql)
    return folder
  }

  describe('migrate', () => {
    beforeEach(clear)

    test('leaves what it leaves on node-postgres, and does nothing the second time', async () => {
      await migrateOnPg(drizzleOnPg({ client: pgPool }), { migrationsFolder })
      const expected = await state()
      expect(expected.journal).toHaveLength(3)
      await migrate(db, { migrationsFolder })
      expect(await state()).toEqual(expected)

      await clear()
      await migrate(db, { migrationsFolder })
      await migrate(db, { migrationsFolder })
      expect(await state()).toEqual(expected)
    })

    test('keeps its journal where it is told to', async () => {
      await migrate(db, { migrationsFolder, migrationsSchema: 'my schema', migrationsTable: 'done' })
      expect((await state('"my schema".done')).journal).toHaveLength(3)
    })

    test('runs a custom migration of several statements', async () => {
      const folder = folderEndingIn(`insert into member (name) values ('$1');
        do $$ begin insert into member (name) values ('b'); end $$;--> statement-breakpoint\n`)
      await migrate(db, { migrationsFolder: folder })
      expect(await admin('select name from member order by id')).toEqual([{ name: '$1' }, { name: 'b' }])
    })

    const next = '--> statement-breakpoint\n'
    test.for([
      ['BEGIN and COMMIT around a file', 'BEGIN;\ncreate table t (v int);\nCOMMIT;'],
      [
        'a COMMIT before a new enum value is used',
        `create type e as enum ('a');${next}COMMIT;${next}BEGIN;${next}alter type e add value 'b';${next}COMMIT;${next}create table t (v e default 'b');`,
      ],
      [
        'a COMMIT before CREATE INDEX CONCURRENTLY',
        `create table t (v int);${next}COMMIT;${next}create index concurrently on t (v);${next}BEGIN;`,
      ],
      ['a failure after its COMMIT', `create table t (v int);${next}COMMIT;${next}select 1 / 0`],
    ])('with %s, leaves what it leaves on node-postgres', async ([, text]) => {
      const config = { migrationsFolder: folderEndingIn(text) }
      const twice = async (run) => {
        await clear()
        const attempt = () =>
          run().then(
            () => 'ok',
            (error) => error.cause.code,
          )
        return [await attempt(), await attempt(), await state()]
      }
      const expected = await twice(() => migrateOnPg(drizzleOnPg({ client: pgPool }), config))
      expect(expected[2].columns).toContainEqual(expect.objectContaining({ table_name: 't' }))
      expect(await twice(() => migrate(db, config))).toEqual(expected)
      expect(await twice(() => pool.withConnection((own) => migrate(drizzle(own), config)))).toEqual(expected)
    })

    test("in the caller's transaction, is rolled back with it", async () => {
      const undone = (tx) => migrate(drizzle(tx), { migrationsFolder }).then(() => Promise.reject('undo'))
      await expect(pool.transaction(undone)).rejects.toBe('undo')
      await expect(pool.withConnection((own) => own.transaction(() => undone(own)))).rejects.toBe('undo')
      expect(await admin("select to_regclass('member')")).toEqual([{ to_regclass: null }])
    })

    test("keeps a withSettings handle's settings, after a COMMIT of its own too", async () => {
      const note = "select current_setting('app.tenant') as tenant"
      const migrationsFolder = folderEndingIn(
        `create table t as ${note};${next}COMMIT;${next}insert into t ${note}`,
      )
      await migrate(drizzle(pool.withSettings({ 'app.tenant': 'a' })), { migrationsFolder })
      expect(await admin('table t')).toEqual([{ tenant: 'a' }, { tenant: 'a' }])
    })

    test('a raw BEGIN outside a migration is refused, and a raw COMMIT ends its transaction', async () => {
      await expect(db.execute('begin')).rejects.toMatchObject({ cause: { code: 'TRANSACTION_ON_POOL' } })
      const attempt = db.transaction((tx) => tx.execute('commit').then(() => tx.execute('select 1')))
      await expect(attempt).rejects.toMatchObject({ cause: { code: 'TRANSACTION_ENDED' } })
    })

    test('applies nothing when one migration fails', async () => {
      const attempt = migrate(db, { migrationsFolder: folderEndingIn('select 1 / 0') })
      await expect(attempt).rejects.toMatchObject({ cause: { code: '22012' } })
      expect(await state()).toEqual({ journal: [], columns: [] })
    })
  })
}
