-- name: bookById :one
select full_title from book where id = @id;
