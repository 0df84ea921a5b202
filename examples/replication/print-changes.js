// Prints a table's rows, and then its changes until Ctrl-C. A later run goes on where this one stopped.
//
//   DATABASE_URL=postgres://… node print-changes.js book
//
// The server needs wal_level = logical, and the table a primary key. The slot keeps WAL while this is not
// running, so when you are done: select pg_drop_replication_slot('print_changes'); drop publication print_changes
import { connect } from 'pgloom'
import { subscribe } from 'pgloom/replication'

const url = process.env.DATABASE_URL
const table = process.argv[2]
if (!url || !table) {
  console.error('usage: DATABASE_URL=postgres://… node print-changes.js <table>')
  process.exit(2)
}

const connection = await connect(url)
const { quoted } = await connection.queryOne('select $1::text::regclass::text as quoted', [table])
const exists = await connection.queryMaybeOne("select 1 from pg_publication where pubname = 'print_changes'")
await connection.query(
  `${exists ? 'alter publication print_changes set' : 'create publication print_changes for'} table ${quoted}`,
)
await connection.end()

const changes = await subscribe(url, {
  slot: 'print_changes',
  publications: ['print_changes'],
  snapshot: true,
  messages: false,
  onRetry: ({ error }) => console.error(`reconnecting: ${error.message}`),
})
process.once('SIGINT', () => changes.close())

for await (const event of changes) {
  if (event.kind === 'commit') changes.ack(event.lsn)
  else if (event.kind === 'truncate') console.log('truncate')
  else if (event.kind !== 'begin')
    console.log(event.kind, event.table, JSON.stringify(event.row ?? event.old))
}
