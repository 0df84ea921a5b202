// The real extension is in ../extensions.
import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { connectBothWays } from '../every-path.js'

const { url, admin } = await testDatabase()
// A base type of pgvector's name, which keeps the text that it is sent.
await admin(`create type vector;
  create function vector_in(cstring) returns vector language internal strict immutable as 'textin';
  create function vector_out(vector) returns cstring language internal strict immutable as 'textout';
  create type vector (input = vector_in, output = vector_out, like = text);
  create domain embedding as vector; create table passage (v vector);
  create schema other; create type other.vector as enum ('[1]')`)
const { cached, row, value, failure } = await connectBothWays(url)
const types = { vector: 'array' } as const

test.each([[[1, 2.5]], [Float32Array.of(1, 2.5)], [Float64Array.of(1, 2.5)], ['[1,2.5]']])(
  '%o is a vector, which comes back as a string or, on request, an array',
  async (given) => {
    expect(await row('select $1::vector, $2::embedding', [given, given])).toEqual(['[1,2.5]', '[1,2.5]'])
    expect(await value('$1::vector', [given], types)).toEqual([1, 2.5])
  },
)

test('in an array, numbers make a vector and anything else a dimension', async () => {
  const args = [
    [[1, 2], null, Float32Array.of(3)],
    [[[1]], [[2]]],
    [['[1]'], [null]],
  ]
  const got = await row('select $1::vector[], $2::vector[], $3::vector[]', args, types)
  expect(got).toEqual([[[1, 2], null, [3]], args[1], [[[1]], [null]]])
})

test('copyFrom takes vectors', async () => {
  await cached.copyFrom('passage', ['v'], [[[1, 2]], [Float32Array.of(0.5)]])
  expect(await value('array(select v from passage)', undefined, types)).toEqual([[1, 2], [0.5]])
})

test('an enum of the same name is left alone', async () => {
  expect(await value("'[1]'::other.vector", undefined, types)).toBe('[1]')
})

test.each([
  [[1, null], 'element 1'],
  [['1],[2'], 'element 0'],
  [Float32Array.of(0, 0, Number.NaN), 'element 2'],
  [{ data: [1] }, 'array of numbers'],
])('%o is refused', async (given, words) => {
  const error = await failure('$1::vector', [given])
  expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(words) })
})
