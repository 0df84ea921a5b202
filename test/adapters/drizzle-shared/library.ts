// The schema and rows that both versions' tests share. `drizzle-orm` is the project's version.
import { sql } from 'drizzle-orm'
import * as t from 'drizzle-orm/pg-core'
import { testDatabase } from '../../support/database.js'

export const mood = t.pgEnum('mood', ['calm', 'a "b", c', 'NULL'])

export const author = t.pgTable('author', {
  id: t.serial().primaryKey(),
  name: t.text().notNull().unique(),
  bornOn: t.date('born_on', { mode: 'date' }),
})

export const book = t.pgTable('book', {
  id: t.serial().primaryKey(),
  title: t.text().notNull(),
  authorId: t.integer('author_id'),
  price: t.numeric(),
  copies: t.bigint({ mode: 'bigint' }),
  addedAt: t.timestamp('added_at', { withTimezone: true }),
  tags: t.text().array(),
  meta: t.jsonb(),
})

export const review = t.pgSchema('press').table('review', {
  id: t.integer().primaryKey().generatedAlwaysAsIdentity(),
  bookId: t.integer('book_id').notNull(),
  stars: t.smallint().$defaultFn(() => 3),
  note: t.text().$onUpdate(() => 'touched'),
})

export const cheapBook = t.pgView('cheap_book', { id: t.integer(), title: t.text() }).existing()
export const bookTotal = t.pgMaterializedView('book_total', { total: t.integer() }).existing()

const hex = t.customType<any>({
  dataType: () => 'bytea',
  toDriver: (value) => Buffer.from(value, 'hex'),
  fromDriver: (value: any) => value.toString('hex'),
})
/** Hands on whatever the driver gives, as an app's own type with no mapping does. */
const unmapped = (type) => t.customType({ dataType: () => type })
const instant = new Date('2024-02-29T23:59:58.123Z')

/** For each column type and mode: its SQL type, its builder and a value. */
export const columnKinds: Record<string, [string, () => any, unknown]> = {
  smallint: ['smallint', () => t.smallint(), -32768],
  integer: ['integer', () => t.integer(), 2147483647],
  bigintNumber: ['bigint', () => t.bigint({ mode: 'number' }), 9007199254740991],
  bigint: ['bigint', () => t.bigint({ mode: 'bigint' }), 9223372036854775807n],
  smallserial: ['smallint', () => t.smallserial(), 1],
  serial: ['integer', () => t.serial(), 2],
  bigserialNumber: ['bigint', () => t.bigserial({ mode: 'number' }), 3],
  bigserial: ['bigint', () => t.bigserial({ mode: 'bigint' }), 4n],
  boolean: ['boolean', () => t.boolean(), false],
  text: ['text', () => t.text(), 'it\'s "é" \\ 😀 {a,b}'],
  varchar: ['varchar(9)', () => t.varchar({ length: 9 }), 'NULL'],
  char: ['char(3)', () => t.char({ length: 3 }), 'abc'],
  numeric: ['numeric', () => t.numeric(), '12345678901234567890.120'],
  numericNumber: ['numeric', () => t.numeric({ mode: 'number' }), 0.1],
  numericBigint: ['numeric', () => t.numeric({ mode: 'bigint' }), 12345678901234567890n],
  real: ['real', () => t.real(), 0.1],
  double: ['float8', () => t.doublePrecision(), 0.1 + 0.2],
  json: ['json', () => t.json(), { a: [1, null, 'x"y'] }],
  jsonb: ['jsonb', () => t.jsonb(), { b: { c: true } }],
  jsonbString: ['jsonb', () => t.jsonb(), 'plain'],
  uuid: ['uuid', () => t.uuid(), 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
  time: ['time', () => t.time(), '01:02:03.456789'],
  timetz: ['timetz', () => t.time({ withTimezone: true }), '01:02:03+05:30'],
  timestamp: ['timestamp', () => t.timestamp(), instant],
  timestampString: ['timestamp', () => t.timestamp({ mode: 'string' }), '2024-02-29 23:59:58.123456'],
  timestamptz: ['timestamptz', () => t.timestamp({ withTimezone: true }), instant],
  timestamptzString: [
    'timestamptz',
    () => t.timestamp({ withTimezone: true, mode: 'string' }),
    '2024-02-29 23:59:58.123456+05:30',
  ],
  date: ['date', () => t.date({ mode: 'date' }), new Date('2024-02-29')],
  dateString: ['date', () => t.date(), '2024-02-29'],
  interval: ['interval', () => t.interval(), '1 year 2 mons 3 days 04:05:06.789'],
  pointTuple: ['point', () => t.point(), [1.5, -2]],
  point: ['point', () => t.point({ mode: 'xy' }), { x: 1.5, y: -2 }],
  lineTuple: ['line', () => t.line(), [1, 2, 3]],
  line: ['line', () => t.line({ mode: 'abc' }), { a: 1, b: 2, c: 3 }],
  enum: ['mood', () => mood(), 'a "b", c'],
  inet: ['inet', () => t.inet(), '192.0.2.1'],
  cidr: ['cidr', () => t.cidr(), '192.0.2.0/24'],
  macaddr: ['macaddr', () => t.macaddr(), '08:00:2b:01:02:03'],
  macaddr8: ['macaddr8', () => t.macaddr8(), '08:00:2b:01:02:03:04:05'],
  bit: ['bit(3)', () => t.bit({ dimensions: 3 }), '101'],
  // Domains over text stand for the extensions' types, whose values reach a driver as text too.
  vector: ['vector', () => t.vector({ dimensions: 2 }), [1.5, 2]],
  halfvec: ['halfvec', () => t.halfvec({ dimensions: 2 }), [0.5, 2]],
  sparsevec: ['sparsevec', () => t.sparsevec({ dimensions: 5 }), '{1:1,3:2}/5'],
  customBytea: ['bytea', () => hex(), '00ff5c'],
  customMoney: ['money', () => unmapped('money')(), '$1.50'],
}

const tables = `
  create type mood as enum ('calm', 'a "b", c', 'NULL');
  create domain vector as text;
  create domain halfvec as text;
  create domain sparsevec as text;
  create table author (id serial primary key, name text not null unique, born_on date);
  create table book (
    id serial primary key, title text not null,
    author_id int references author deferrable, price numeric check (price >= 0),
    copies bigint, added_at timestamptz, tags text[], meta jsonb
  );
  create schema press;
  create table press.review (
    id int primary key generated always as identity, book_id int not null, stars smallint, note text
  );
  create view cheap_book as select id, title from book where price < 10;
  create materialized view book_total as select count(*)::int as total from book;
  create procedure twice(p_n int, inout p_result int default null) language sql as 'select p_n * 2'`

const rows = `
  delete from press.review; delete from book; delete from author;
  insert into author values (1, 'Ann', '1950-01-02'), (2, 'Bo', null), (3, 'Cy', '1990-12-31');
  insert into book values
    (1, 'Ash', 1, 9.50, 9007199254740993, '2020-01-02 03:04:05.678+00', '{a,b}', '{"pages": 10}'),
    (2, 'Birch', 1, 20, 2, '2021-06-07 08:09:10+00', '{b,NULL}', '[1, 2]'),
    (3, 'Cedar', 2, 5.25, null, null, '{}', null),
    (4, 'Dune', null, null, 4, null, null, null);
  insert into press.review overriding system value values (1, 1, 5, 'good'), (2, 1, 4, null), (3, 3, 1, 'bad');
  select setval('author_id_seq', 3), setval('book_id_seq', 4), setval('press.review_id_seq', 3)`

/** A database with the library in it, in a time zone with a half-hour offset. `reset` restores its rows. */
export async function libraryDatabase() {
  const database = await testDatabase()
  await database.admin(`alter database ${database.name} set timezone = 'Asia/Kolkata'`)
  await database.admin(tables)
  const reset = () => database.admin(rows)
  await reset()
  return { ...database, reset }
}

export const showSetting = (name) => sql`select current_setting(${name}) as value`
