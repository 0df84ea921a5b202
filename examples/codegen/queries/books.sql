-- name: addAuthor :one
insert into author (name) values (@name) returning id;

-- name: addBook :exec
-- nullable: published
insert into book (author_id, title, genre, published)
values (@author_id, @title, @genre, @published);

-- Books by one author, newest first.
-- name: booksByAuthor :many
select id, title, genre from book where author_id = @author_id order by published desc nulls last;

-- `latest` is null for an author who has published nothing.
-- name: authorSummary :maybeOne
select author.name, count(book.id)::integer as books, max(book.published) as latest
from author left join book on book.author_id = author.id
where author.id = @id
group by author.id;
