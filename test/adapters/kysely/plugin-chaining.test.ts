import { CamelCasePlugin, DefaultQueryExecutor, Kysely, sql } from 'kysely'
import { createPool } from 'pgloom'
import { expect, onTestFinished, test, vi } from 'vitest'
import { testDatabase } from '../../support/database.js'

const { url } = await testDatabase()

test("rows equal the builder's own on a Kysely that, like 0.29.0, keeps only its last plugin's result", async () => {
  vi.spyOn(DefaultQueryExecutor.prototype, 'executeQuery').mockImplementation(async function (query) {
    const result = await this.provideConnection((connection) => connection.executeQuery(query))
    return (await this.plugins.at(-1)?.transformResult({ queryId: query.queryId, result })) ?? result
  })
  const { PgloomDialect } = await import('pgloom/kysely')
  const pool = createPool(url)
  onTestFinished(() => pool.end())
  const db = new Kysely<any>({ dialect: new PgloomDialect({ pool }), plugins: [new CamelCasePlugin()] })
  const select = db.selectNoFrom(sql.lit(1).as('someValue'))

  expect(await select.execute()).toEqual([{ someValue: 1 }])
  expect(await pool.queryOne(select)).toEqual({ someValue: 1 })
  expect(await pool.queryOne(sql`select 1 as some_value`.withPlugin(new CamelCasePlugin()))).toEqual({
    someValue: 1,
  })
})
