import { mapResultRow, orderSelectedFields, sql } from 'drizzle-orm'
import { alias, QueryBuilder } from 'drizzle-orm/pg-core'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { mapRows } from '../../../adapters/drizzle/row-mapper.js'
import { author, book } from '../drizzle-shared/library.js'

const fields = [
  author.id,
  author.name,
  book.title,
  book.copies,
  book.meta,
  alias(author, 'editor').name,
  sql`1`,
  sql`1`.mapWith(() => null),
  sql`1`.mapWith(Number).as('one'),
  new QueryBuilder().select({ id: book.id }).from(book).as('sub'),
]
const objectOf = (value) =>
  fc.dictionary(fc.constantFrom('a', 'b', 'c', '1'), value, { minKeys: 1, noNullPrototype: true })
const field = fc.nat(fields.length - 1).map((index) => fields[index])
const selection = objectOf(fc.oneof(field, objectOf(fc.oneof(field, field, objectOf(field)))))
const joins = fc.option(fc.dictionary(fc.constantFrom('author', 'book', 'editor'), fc.boolean()), {
  nil: undefined,
})
const row = fc.array(fc.constantFrom(null, '1', '2'), { minLength: 64, maxLength: 64 })

test("any selection maps as it does with Drizzle's own mapper", () => {
  const property = fc.property(
    selection,
    joins,
    fc.array(row, { maxLength: 3 }),
    (selection, joins, rows) => {
      const ordered = orderSelectedFields(selection)
      const expected = rows.map((row) => mapResultRow(ordered, row, joins))
      expect(mapRows(ordered, joins, rows)).toStrictEqual(expected)
    },
  )
  fc.assert(property, { seed: 45, numRuns: 500 })
})

test("a nested object may be named like one of Object's members", () => {
  const ordered = orderSelectedFields({ toString: { id: author.id } })
  expect(Object.entries(mapRows(ordered, undefined, [[1]])[0])).toEqual([['toString', { id: 1 }]])
})
