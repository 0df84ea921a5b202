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

    test('applies nothing when one migration fails', async () => {
      const attempt = migrate(db, { migrationsFolder: folderEndingIn('select 1 / 0') })
      await expect(attempt).rejects.toMatchObject({ cause: { code: '22012' } })
      expect(await state()).toEqual({ journal: [], columns: [] })
    })
  })
}
