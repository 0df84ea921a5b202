// One pool, used from Kysely, from Drizzle and with plain SQL.
import { eq, gt } from 'drizzle-orm'
import { integer, pgTable, serial, text } from 'drizzle-orm/pg-core'
import { Kysely } from 'kysely'
import { strictNamedArgs } from 'pgloom'
import { drizzle } from 'pgloom/drizzle'
import { PgloomDialect } from 'pgloom/kysely'
import { step } from './spans.js'

const author = pgTable('author', { id: serial().primaryKey(), name: text().notNull() })
const book = pgTable('book', {
  id: serial().primaryKey(),
  authorId: integer('author_id').notNull(),
  title: text().notNull(),
  year: integer().notNull(),
})

export async function tour(pool) {
  const kysely = new Kysely({ dialect: new PgloomDialect({ pool }) })
  const db = drizzle({ client: pool, schema: { author, book } })

  await pool.script(`
    create table author (id serial primary key, name text not null);
    create table book (id serial primary key, author_id int not null references author, title text not null, year int not null);
    create table audit (who text not null, what text not null);
    insert into author (name) values ('Jane Austen'), ('Mary Shelley');
    insert into book (author_id, title, year) values (1, 'Emma', 1815), (1, 'Persuasion', 1817), (2, 'Frankenstein', 1818)`)

  await step('1. Kysely, with pgloom as its dialect', async () => {
    console.table(await kysely.selectFrom('book').select(['title', 'year']).orderBy('year').execute())
  })

  await step('2. Drizzle, with pgloom as its driver', async () => {
    console.table(
      await db
        .select({ title: book.title, author: author.name })
        .from(book)
        .innerJoin(author, eq(author.id, book.authorId)),
    )
  })

  await step('3. Builders passed straight to pool.query', async () => {
    const fromKysely = await pool.query(kysely.selectFrom('author').selectAll())
    console.table(fromKysely.rows)
    const fromDrizzle = await pool.query(db.select().from(book).where(gt(book.year, 1816)))
    console.table(fromDrizzle.rows)
  })

  await step('4. Drizzle, Kysely and SQL in one transaction', async () => {
    const added = await pool.transaction(async (tx) => {
      const eliot = await tx.queryOne(db.insert(author).values({ name: 'George Eliot' }).returning())
      const novel = await tx.queryOne(
        kysely
          .insertInto('book')
          .values({ author_id: eliot.id, title: 'Middlemarch', year: 1871 })
          .returningAll(),
      )
      await tx.query(
        'insert into audit (who, what) values (@who, @what)',
        strictNamedArgs({ who: 'tour', what: `added ${novel.title}` }),
      )
      return novel
    })
    console.table([added])
  })
}
