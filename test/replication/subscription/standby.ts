import { execFileSync } from 'node:child_process'
import { rmSync } from 'node:fs'
import { expect } from 'vitest'
import { createServer } from '../../support/server.js'
import { adminOf, eventually } from '../fixture.js'

/**
 * A primary and a standby that streams from it, with the settings that docs/replication.md gives for a failover.
 * The standby starts as a copy of the stopped primary. The test calls `remove()`.
 */
export async function startPrimaryAndStandby(settings = {}) {
  const [first, second] = await Promise.all([
    createServer({ wal_level: 'logical', ...settings }),
    createServer(),
  ])
  rmSync(second.dataDirectory, { recursive: true })
  execFileSync('cp', ['-a', first.dataDirectory, second.dataDirectory])
  first.configure({ synchronized_standby_slots: 'standby' })
  second.writeFile('data/standby.signal', '')
  second.configure({
    port: second.port,
    unix_socket_directories: second.directory,
    primary_conninfo: `host=127.0.0.1 port=${first.port} user=postgres password=${first.password} dbname=postgres`,
    primary_slot_name: 'standby',
    hot_standby_feedback: 'on',
    sync_replication_slots: 'on',
  })
  const urlOf = (...servers) =>
    `postgres://postgres:${first.password}@${servers.map(({ port }) => `127.0.0.1:${port}`).join()}/postgres`
  const [primary, standby] = [first, second].map((server) => ({
    server,
    url: urlOf(server),
    admin: adminOf(urlOf(server)),
  }))
  await first.start()
  await primary.admin("select pg_create_physical_replication_slot('standby', true)")
  await second.start()
  const copying = `select from pg_stat_activity, pg_replication_slots slot
    where application_name like '%slotsync worker' and slot.xmin is not null`
  await eventually(async () => expect(await primary.admin(copying)).toHaveLength(1))

  return {
    primary,
    standby,
    /** Both hosts, the standby first. */
    url: urlOf(second, first),
    /** Waits until the slot would outlive a promotion. Its consumer must be running, and acknowledging. */
    synced: (slot) =>
      eventually(async () => {
        await primary.admin('select pg_log_standby_snapshot()')
        // The worker sleeps for up to 30 s, and a reload wakes it.
        await standby.admin('select pg_reload_conf()')
        const sql = 'select synced, temporary from pg_replication_slots where slot_name = $1'
        expect(await standby.admin(sql, [slot])).toEqual([{ synced: true, temporary: false }])
      }),
    promote: () => standby.admin('select pg_promote()'),
    remove: () => Promise.all([first.remove(), second.remove()]),
  }
}
