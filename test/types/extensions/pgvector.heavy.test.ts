// Run by .ci/checks/extensions.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { connect } from 'pgloom'
import { afterAll, describe, expect, test } from 'vitest'

const tools = process.env.PGLOOM_EXTENSION_TOOLS

// PGlite has one session, so the connections take turns.
describe('pgvector', async () => {
  if (!tools) return void test.skip('needs what its check installs')
  const require = createRequire(join(tools, 'index.js'))
  const { vector } = require('@electric-sql/pglite-pgvector')
  const db = await require('@electric-sql/pglite').PGlite.create({ extensions: { vector } })
  await db.exec(
    'create schema extensions; create extension vector schema extensions; set search_path = public, extensions',
  )
  const { PGLiteSocketServer } = require('@electric-sql/pglite-socket')
  const server = new PGLiteSocketServer({ db, host: '127.0.0.1', port: 0, maxConnections: 5 })
  await server.start()
  afterAll(async () => {
    await server.stop()
    await db.close()
  })
  const url = `postgres://postgres@${server.getServerConn()}/postgres?sslmode=disable`
  const types = { vector: 'array' } as const

  describe.each([undefined, 'unnamed'] as const)('statements: %s', (statements) => {
    const open = () => connect(url, { statements })

    test.each(['vector', 'halfvec'])(
      '%s takes numbers, and is a string unless an array is asked for',
      async (type) => {
        await using connection = await open()
        const numbers = [1, -2.5, 0.125]
        for (const given of [
          numbers,
          Float32Array.from(numbers),
          Float64Array.from(numbers),
          '[1,-2.5,0.125]',
        ]) {
          for (let run = 0; run < 4; run++) {
            const sql = `select $1::${type} as v`
            expect(await connection.queryOne(sql, [given])).toEqual({ v: '[1,-2.5,0.125]' })
            expect(await connection.queryOne(sql, [given], { types })).toEqual({ v: numbers })
          }
        }
      },
    )

    test('an embedding is stored bit for bit, and is its own nearest neighbour', async () => {
      await using connection = await open()
      await connection.script(
        'drop table if exists passage; create table passage (id int, embedding vector(1536))',
      )
      const embeddings = [1, 2, 3].map((seed) =>
        Float32Array.from({ length: 1536 }, (_, at) => Math.sin(seed * at + seed) * 10 ** ((at % 13) - 9)),
      )
      for (const entry of embeddings.entries())
        await connection.query('insert into passage values ($1, $2)', entry)
      const sql = 'select id, embedding from passage order by embedding <-> $1 limit 1'
      const nearest = await connection.queryOne(sql, [embeddings[1]], { types })
      expect(nearest.id).toBe(1)
      expect(Float32Array.from(nearest.embedding)).toEqual(embeddings[1])
    })

    test('an array of vectors, the binary format and a sparse vector work', async () => {
      await using connection = await open()
      const binary = Buffer.from('00010000' + '3fc00000', 'hex')
      const sql = 'select $1::vector[] as list, $2::vector as bytes, $3::sparsevec as sparse'
      const row = await connection.queryOne(sql, [[[1, 2], null, Float32Array.of(3)], binary, '{1:2}/3'], {
        types,
      })
      expect(row).toEqual({ list: [[1, 2], null, [3]], bytes: [1.5], sparse: '{1:2}/3' })
    })

    test('a bad element is refused with its place', async () => {
      await using connection = await open()
      await expect(connection.query('select $1::vector', [[1, Number.NaN]])).rejects.toThrow(/\$1.*element 1/)
      expect(await connection.queryOne('select 1 as one')).toEqual({ one: 1 })
    })
  })
})
