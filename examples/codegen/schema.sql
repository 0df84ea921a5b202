create type genre as enum ('novel', 'poetry', 'essay');

create table author (
  id integer generated always as identity primary key,
  name text not null
);

create table book (
  id integer generated always as identity primary key,
  author_id integer not null references author,
  title text not null,
  genre genre not null,
  published date
);
