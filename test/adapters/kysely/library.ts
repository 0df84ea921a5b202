import * as kysely from 'kysely'
import { createPool } from 'pgloom'
import { PgloomDialect } from 'pgloom/kysely'
import { onTestFinished } from 'vitest'

export const is029 = process.env.KYSELY !== '0.28'
/** Early releases take a commit that rolled back for a success. */
export const hasAbortedError = 'AbortedTransactionError' in kysely
export const packageName = is029 ? 'kysely' : 'kysely-0.28'

const migration = 'kysely/migration'
export const { Migrator, NO_MIGRATIONS } = is029 ? await import(/* @vite-ignore */ migration) : kysely

export const TABLES = `
  create table author (id serial primary key, first_name text not null unique, born int);
  create table book (
    id serial primary key,
    title text not null,
    author_id int references author deferrable,
    price numeric(6, 2) check (price > 0),
    tags text[],
    details jsonb
  );
  insert into author (first_name, born) values ('Ann', 1950), ('Bo', 1960), ('Cy', null);
  insert into book (title, author_id, price, tags, details) values
    ('Alpha', 1, 10.5, '{a,b}', '{"page_count": 100}'),
    ('Beta', 1, 20, '{}', '{"page_count": 200}'),
    ('Gamma', 2, 5.25, null, null);
`

export const RESET = `drop schema public cascade; create schema public; ${TABLES}`

/** A pool and a Kysely on it, which end with the test. */
export function open(url, { pool: poolOptions = {}, dialect = {}, ...config }: any = {}) {
  const pool = createPool(url, poolOptions)
  onTestFinished(() => pool.end({ timeoutMs: 1000 }))
  const db = new kysely.Kysely<any>({ dialect: new PgloomDialect({ pool, ...dialect }), ...config })
  return { pool, db }
}

export async function collect(rows) {
  const all = []
  for await (const row of rows) all.push(row)
  return all
}
