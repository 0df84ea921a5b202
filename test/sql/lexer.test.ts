import fc from 'fast-check'
import pg from 'pg'
import { afterAll, expect, test } from 'vitest'
import { tokenize } from '../../src/sql/lexer.js'
import { quoteIdentifier, quoteLiteral, quoteTable } from '../../src/sql/quote.js'
import { analyze } from '../../src/sql/statement-traits.js'
import { summarizeSql } from '../../src/sql/summarize.js'
import { testDatabase } from '../support/database.js'

const { url, majorVersion } = await testDatabase()
const client = new pg.Client(url)
await client.connect()
afterAll(() => client.end())

const pieces = [
  "'",
  "''",
  '"',
  '\\',
  '$',
  '$$',
  '$a$',
  '--',
  '/*',
  '*/',
  '\n',
  '\r',
  ';',
  ' ',
  'e',
  'é',
  '@',
  '; select ',
]
const noise = (maxLength) => fc.string({ unit: fc.constantFrom(...pieces), maxLength })
// PostgreSQL 19 no longer lets it be turned off.
const stringModes = majorVersion < 19 ? ['on', 'off'] : ['on']

test.each([
  ["E'a\\'' -- c\n 'b\\'' 'c'", ["E'a\\'' -- c\n 'b\\''", "'c'"]],
  ['$a$ $b$ $$ $a$ a$b$ $12 $', ['$a$ $b$ $$ $a$', 'a$b$', '$12', '$']],
  ['/* /* */ */*/*/ */', ['/* /* */ */', '*', '/*/ */']],
  ['U&"a""b" u&\'c\' u & x\'1f\'', ['U&"a""b"', "u&'c'", 'u', '&', "x'1f'"]],
  ['1.5e-3 .5 1_000 0xFF 1..2', ['1.5e-3', '.5', '1_000', '0xFF', '1', '.', '.2']],
  ['a::b[1:2]->>--c\rd', ['a', '::', 'b', '[', '1', ':', '2', ']', '->>', '--c', 'd']],
])('%j splits where the server splits it', (sql, texts) => {
  expect(Array.from(tokenize(sql), ({ text }) => text)).toEqual(texts)
})

test('the tokens of any text cover all of it but white space', () => {
  const covers = (sql) => {
    let end = 0
    for (const token of tokenize(sql)) {
      expect(sql.slice(end, token.start)).toMatch(/^[ \t\n\r\f\v]*$/)
      expect(token.end).toBeGreaterThan(token.start)
      end = token.end
    }
    expect(sql.slice(end)).toMatch(/^[ \t\n\r\f\v]*$/)
    analyze(sql)
    summarizeSql(sql)
  }
  fc.assert(fc.property(fc.oneof(noise(30), fc.string({ unit: 'binary' }), fc.string()), covers), {
    seed: 1,
    numRuns: 1500,
  })
})

test('the server runs as many statements as the lexer finds, and finds the same texts unterminated', async () => {
  const wrapped = fc
    .tuple(
      fc.constantFrom("'~'", "E'~'", "e'a'\n'~'", '$$~$$', '$a$~$a$', '1 as "a~"', '1 /*~*/', '1 --~\n'),
      noise(5),
    )
    .map(([frame, inside]) => `select ${frame.replace('~', () => inside)}`)
  let ran = 0
  for (const statements of fc.sample(fc.array(wrapped, { minLength: 1, maxLength: 3 }), {
    seed: 2,
    numRuns: 1500,
  })) {
    const sql = statements.join(';')
    const result = await client.query(sql).catch((error) => error)
    const unterminated = [...tokenize(sql)].at(-1).kind === 'unterminated'
    if (result instanceof Error) {
      if (result.message.startsWith('unterminated')) expect(unterminated, sql).toBe(true)
      continue
    }
    expect([analyze(sql).statementCount, unterminated], sql).toEqual([[result].flat().length, false])
    ran++
  }
  expect(ran).toBeGreaterThan(500)
})

test.each(['(', '/*', "''", "'a'\n", '$a', '+', 'a.', 'x(', "E'\\", '--\n', 'with a as ('])(
  'a long run of %j neither overflows the stack nor stalls',
  (unit) => {
    const sql = `select ${unit.repeat(60_000)}`
    expect(analyze(sql).statementCount).toBe(1)
    expect(summarizeSql(sql).operation).toBe('SELECT')
  },
)

test.each(stringModes)('quoted names and literals come back whole with standard strings %s', async (mode) => {
  await client.query(`set standard_conforming_strings = ${mode}`)
  for (const text of fc.sample(noise(6), { seed: 3, numRuns: 150 })) {
    const { rows } = await client.query(`select ${quoteLiteral(text)} as ${quoteIdentifier(`a${text}`)}`)
    expect(rows).toEqual([{ [`a${text}`]: text }])
  }
  await client.query('reset all')
})

test('a table name splits at dots only when it is a string', () => {
  expect(quoteTable('App.book')).toBe('"App"."book"')
  expect(quoteTable(['a.b', 'c"d'])).toBe('"a.b"."c""d"')
})

test.each([[''], ['a.'], ['a\0'], [[]], [[1]], [undefined]])('%j is refused as a name', (name) => {
  expect(() => quoteTable(name)).toThrow(expect.objectContaining({ code: 'INVALID_IDENTIFIER' }))
})
