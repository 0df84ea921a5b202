import { fileURLToPath } from 'node:url'
import { defineRelations } from 'drizzle-orm'
import { bigint, bytea } from 'drizzle-orm/pg-core'
import { drizzle, migrate } from 'pgloom/drizzle-v1'
import { author, book, review } from '../drizzle-shared/library.js'

const relations = defineRelations({ author, book, review }, (r) => ({
  author: { books: r.many.book() },
  book: {
    author: r.one.author({ from: r.book.authorId, to: r.author.id }),
    reviews: r.many.review({ from: r.book.id, to: r.review.bookId }),
  },
}))

/** What the shared suites need to know of Drizzle 1.0. */
export const version = {
  drizzle,
  migrate,
  packageName: 'drizzle-orm-v1',
  config: { relations },
  migrationsFolder: fileURLToPath(new URL('fixtures/migrations', import.meta.url)),
  twoDimensions: (column) => column.array('[][]'),
  columnKinds: {
    bytea: ['bytea', () => bytea(), Buffer.from([0, 92, 255])],
    bigintString: ['bigint', () => bigint({ mode: 'string' }), '9223372036854775807'],
  },
  withoutArrays: [],
  /** Classes with a builder's methods, of which a database makes only the `PgAsync…` subclasses. */
  baseClasses: [
    'PgBasePreparedQuery',
    'PgDeleteBase',
    'PgInsertBase',
    'PgRaw',
    'PgRefreshMaterializedView',
    'PgRelationalQuery',
    'PgRunnableQuery',
    'PgUpdateBase',
  ],
}
