drop schema public cascade;
create schema public;
create type "Mood" as enum ('calm', 'a, b');
create table "Author" (id serial primary key, name varchar(12) not null unique, born int check (born > 0));
create table "Book" (
  id serial primary key, title text not null, price numeric, added timestamp(3) not null default now(),
  "authorId" int not null references "Author" deferrable
);
create index on "Book" ("authorId");
create table "Value" (
  id int primary key, text text, char char(3), uuid uuid, xml xml, inet inet, bit bit(3), varbit varbit, bool bool,
  int int, smallint smallint, oid oid, bigint bigint, double float8, real real, decimal numeric, money money,
  timestamp timestamp(3), timestamptz timestamptz, date date, time time, timetz timetz, jsonb jsonb, json json,
  bytes bytea, mood "Mood", texts text[], uuids uuid[], bools bool[], ints int[], bigints bigint[], doubles float8[],
  decimals numeric[], timestamps timestamp(3)[], instants timestamptz[], dates date[], times time[], jsons jsonb[],
  blobs bytea[], moods "Mood"[]
);
insert into "Author" (name, born) values ('Ann', 1950), ('Bo', null);
insert into "Book" (title, price, added, "authorId")
values ('Ash', 9.5, '2020-01-02 03:04:05.678', 1), ('Birch', null, '2021-01-01', 1);
