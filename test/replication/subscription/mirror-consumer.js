// Mirrors the table `item` into a JSON file, as a real consumer would: it saves, and only then acknowledges.
// It kills itself after the given number of events, or when it has saved that often but not yet acknowledged.
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { subscribe } from 'pgloom/replication'

const { url, file, options, dieAfterEvents, dieAfterSaves } = JSON.parse(process.argv[2])
let saved = existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : { lsn: '0', rows: {} }
let rows
let events = 0
let saves = 0

const changes = await subscribe(url, { slot: 'mirror', publications: ['items'], snapshot: true, ...options })
process.on('SIGTERM', () => changes.close())
for await (const event of changes) {
  if (++events === dieAfterEvents) process.kill(process.pid, 'SIGKILL')
  if (event.kind === 'begin') rows = event.snapshot ? {} : { ...saved.rows }
  else if (event.kind === 'delete') delete rows[event.old.id]
  else if (event.kind === 'commit') {
    if (event.lsn > BigInt(saved.lsn)) {
      saved = { lsn: String(event.lsn), rows }
      writeFileSync(`${file}.new`, JSON.stringify(saved))
      renameSync(`${file}.new`, file)
    }
    if (++saves === dieAfterSaves) process.kill(process.pid, 'SIGKILL')
    changes.ack(event.lsn)
  } else {
    const id = event.old?.id ?? event.row.id
    const before = rows[id]
    delete rows[id]
    rows[event.row.id] = { ...before, ...event.row }
  }
}
