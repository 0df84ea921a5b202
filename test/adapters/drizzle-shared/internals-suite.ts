import { PgDialect } from 'drizzle-orm/pg-core'
import { expect, test, vi } from 'vitest'
import { book } from './library.js'

/**
 * The other suites fail when a hidden member that results depend on moves. These are the ones whose loss
 * would only cost speed or a label, and so could go unnoticed.
 */
export function internalsSuite({ drizzle }) {
  test("every method that the adapter's dialect overrides is still Drizzle's", () => {
    const overrides = Object.getOwnPropertyNames(Object.getPrototypeOf(drizzle.mock().dialect))
    expect(overrides).toContain('buildSelection')
    expect(overrides.filter((name) => !Object.hasOwn(PgDialect.prototype, name))).toEqual([])
  })

  test('a list of plain columns is not built again', () => {
    const buildSelection = vi.spyOn(PgDialect.prototype as any, 'buildSelection')
    const db = drizzle.mock()
    expect(db.select().from(book).toSQL().sql).toMatch(/^select "id", "title", /)
    expect(buildSelection).not.toHaveBeenCalled()
    db.select({ count: db.$count(book) })
      .from(book)
      .toSQL()
    expect(buildSelection).toHaveBeenCalledOnce()
    buildSelection.mockRestore()
  })
}
