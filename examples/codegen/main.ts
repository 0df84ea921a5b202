import { createPool } from 'pgloom'
import { addAuthor, addBook, authorSummary, booksByAuthor, prepareAllQueries } from './queries/books.sql.js'

const pool = createPool(process.env.DATABASE_URL, { afterConnect: prepareAllQueries })
try {
  const { id } = await addAuthor(pool, { name: 'Jane Austen' })

  // One round trip, all or nothing.
  await pool.batch([
    addBook.query({ author_id: id, title: 'Emma', genre: 'novel', published: '1815-12-23' }),
    addBook.query({ author_id: id, title: 'Sanditon', genre: 'novel', published: null }),
  ])

  for (const book of await booksByAuthor(pool, { author_id: id }))
    console.log(`${book.title} (${book.genre})`)

  const summary = await authorSummary(pool, { id })
  console.log(`${summary?.name} wrote ${summary?.books} books`)
} finally {
  await pool.end()
}
