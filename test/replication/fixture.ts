import { randomBytes } from 'node:crypto'
import pg from 'pg'
import { connectReplication, parseLsn, subscribe } from 'pgloom/replication'
import { onTestFinished, vi } from 'vitest'

export const uniqueName = (prefix) => `${prefix}_${randomBytes(5).toString('hex')}`

/** Waits until `check` passes its expectations. */
export const eventually = (check) => vi.waitFor(check, { timeout: 15_000, interval: 15 })

/** Runs SQL through node-postgres, on a connection for each call, so that it survives restarts. */
export const adminOf = (url) => async (sql, args?) => {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  try {
    return (await client.query(sql, args)).rows
  } finally {
    await client.end()
  }
}

/** A slot name that is dropped when the test ends, and ways to look at that slot. */
export function slotOf({ admin }) {
  const slot = uniqueName('slot')
  const state = async () =>
    (await admin('select * from pg_replication_slots where slot_name = $1', [slot]))[0]
  onTestFinished(() =>
    eventually(() =>
      admin('select pg_drop_replication_slot(slot_name) from pg_replication_slots where slot_name = $1', [
        slot,
      ]),
    ),
  )
  return { slot, state, position: async () => parseLsn((await state()).confirmed_flush_lsn) }
}

/** A new table, a publication of the same name and a slot. `open` subscribes until the test ends. */
export async function published(database, columns = 'id int primary key, title text') {
  const table = uniqueName('t')
  await database.admin(`create table ${table} (${columns}); create publication ${table} for table ${table}`)
  const { slot, state, position } = slotOf(database)
  const open = async ({ url = database.url, ...options }: any = {}) => {
    const changes = await subscribe(url, { slot, publications: [table], ...options })
    onTestFinished(() => changes.close())
    return Object.assign(changes, reader(changes))
  }
  const insert = (...ids) => database.admin(`insert into ${table} (id) values (${ids.join('), (')})`)
  return { table, slot, state, position, open, insert }
}

export function reader(changes) {
  const iterator = changes[Symbol.asyncIterator]()
  const event = async () => (await iterator.next()).value
  /** The events up to and including the next commit. */
  const transaction = async () => {
    const events = [await event()]
    while (events.at(-1).kind !== 'commit') events.push(await event())
    return Object.assign(events, { lsn: events.at(-1).lsn })
  }
  return { event, transaction }
}

/** Collects the process warnings of the rest of the test, in place of printing them. */
export function warnings() {
  const messages = []
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation((message) => void messages.push(message))
  onTestFinished(() => spy.mockRestore())
  return messages
}

export const ids = (events) => events.filter((event) => event.row).map((event) => event.row.id)
export const kinds = (events) => events.map((event) => event.kind)

export async function walPosition({ admin }) {
  return parseLsn((await admin('select pg_current_wal_lsn() as lsn'))[0].lsn)
}

export async function replicationConnection(url, options?) {
  const connection = await connectReplication(url, options)
  onTestFinished(() => connection.end())
  return connection
}

/** A session of its own, for a transaction that stays open. */
export async function otherSession(url) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  onTestFinished(() => client.end())
  return client
}
