import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { MessageWriter } from '../../src/protocol/message-writer.js'
import { createRowDecoder } from '../../src/types/row-decoder.js'
import { TypeCatalog } from '../../src/types/type-catalog.js'
import { resolveTypes } from '../../src/types/type-options.js'
import { testDatabase } from '../support/database.js'

const { url } = await testDatabase()
const context = { catalog: new TypeCatalog(), types: resolveTypes(undefined), settings: new Map() }

const decoderFor = (dataTypeID, name = 'v') =>
  createRowDecoder([{ name, dataTypeID }], context, { rowMode: 'object', binary: true }).decode
const body = () => new MessageWriter().int16(1)

test('where code generation is forbidden, rows and errors are the same', async () => {
  const program = `
    import { inspect } from 'node:util'
    import { connect } from ${JSON.stringify(new URL('../../dist/src/index.js', import.meta.url).href)}
    Object.freeze(Object.prototype)
    const sql = \`select 1 as id, null::int4 as none, true as "constructor", '{"a":1}'::json as __proto__, 'ñ' as id,
      'epoch'::timestamptz as "a""b", 0.1::float4, array[1.5], 9007199254740993 as big\`
    const seen = []
    for (const statements of ['cached', 'unnamed']) {
      const connection = await connect(process.argv[1], { statements })
      seen.push(await connection.queryOne(sql), await connection.queryOne(sql, [], { rowMode: 'array' }))
      seen.push(await connection.query(sql, [], { types: { int8: 'number' } }).catch((error) => error.message))
      await connection.end()
    }
    console.log(inspect(seen, { depth: null }))`
  const run = async (...flags) =>
    (await promisify(execFile)(process.execPath, [...flags, '--input-type=module', '-e', program, url]))
      .stdout
  const [compiled, interpreted] = await Promise.all([run(), run('--disallow-code-generation-from-strings')])
  expect(interpreted).toBe(compiled)
  expect(compiled).toMatch(/\['__proto__'\]: \{ a: 1 \}.*cannot decode column "big"/s)
})

test('a row that is not as described is refused, never read from the bytes around it', () => {
  const decode = (oid, writer) => {
    const end = writer.position
    return () => decoderFor(oid)(writer.utf8('bytes of the next message').take(), 0, end)
  }
  const violation = expect.objectContaining({ code: 'PROTOCOL_VIOLATION' })
  expect(decode(23, new MessageWriter().int16(2).int32(-1).int32(-1))).toThrow(violation)
  expect(decode(25, body().int32(9).utf8('ab'))).toThrow(violation)
  expect(decode(23, body().int32(4).int16(0))).toThrow(violation)
  expect(decode(23, body().int32(2).int16(0))).toThrow(/column "v".*2 bytes where 4/)
  expect(
    decode(
      1007,
      body()
        .int32(20)
        .int32(1)
        .int32(0)
        .int32(23)
        .int32(2 ** 31 - 1)
        .int32(1),
    ),
  ).toThrow(/malformed/)
  expect(decode(1231, body().int32(4).utf8('{"1,'))).toThrow(/malformed/)
})

test('a decoder keeps working after thousands of other shapes have pushed its code out of the cache', () => {
  const row = body().int32(4).int32(-7).take()
  const first = decoderFor(23, 'first')
  for (let shape = 0; shape < 2000; shape++)
    expect(decoderFor(23, `c${shape}`)(row, 0)).toEqual({ [`c${shape}`]: -7 })
  expect([first(row, 0), decoderFor(23, 'first')(row, 0)]).toEqual([{ first: -7 }, { first: -7 }])
})
