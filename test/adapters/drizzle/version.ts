import { fileURLToPath } from 'node:url'
import { relations } from 'drizzle-orm'
import { drizzle, migrate } from 'pgloom/drizzle'
import { author, book, review } from '../drizzle-shared/library.js'

const schema = {
  author,
  book,
  review,
  authorRelations: relations(author, ({ many }) => ({ books: many(book) })),
  bookRelations: relations(book, ({ one, many }) => ({
    author: one(author, { fields: [book.authorId], references: [author.id] }),
    reviews: many(review),
  })),
  reviewRelations: relations(review, ({ one }) => ({
    book: one(book, { fields: [review.bookId], references: [book.id] }),
  })),
}

/** What the shared suites need to know of Drizzle 0.45. */
export const version = {
  drizzle,
  migrate,
  packageName: 'drizzle-orm',
  config: { schema },
  migrationsFolder: fileURLToPath(new URL('fixtures/migrations', import.meta.url)),
  twoDimensions: (column) => column.array().array(),
  columnKinds: {},
  /** Drizzle cannot write an array of these on any driver. */
  withoutArrays: ['customBytea'],
  /** Classes with a builder's methods and no instances of their own. */
  baseClasses: ['PgSelectQueryBuilderBase'],
}
