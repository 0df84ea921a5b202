// Calls what `pgloom gen` wrote for books.sql, once that has been compiled.
import { deepStrictEqual } from 'node:assert'
import { connect } from 'pgloom'
import { bookById } from './books.sql.mjs'

const connection = await connect(process.env.DATABASE_URL)
deepStrictEqual(await bookById(connection, { id: 1 }), { full_title: 'Emma' })
await connection.end()
console.log('ok')
