// What lies between a workload's entrants and their data: distance, a pooler, a disk that is waited for.
import { startPgBouncer } from '../test/support/pgbouncer-process.js'
import { delayedUrl } from './delay-proxy.js'

async function setFsync(admin, value) {
  await admin.query(`alter system set fsync = ${value}`)
  await admin.query('select pg_reload_conf()')
  while ((await admin.query('show fsync')).rows[0].fsync !== value);
  // Whatever was written unsynced is flushed now, and not in someone's turn.
  await admin.query('checkpoint')
}

/** Gives what `run(url)` gives, where `url` reaches the server in the way that the workload asks for. */
export async function inSurroundings({ delayed, pooler, fsync, poolSize }, { url, admin }, run) {
  const settings = { default_pool_size: poolSize, server_round_robin: 0, log_connections: 0 }
  const bouncer = pooler ? await startPgBouncer(url, '', settings) : undefined
  try {
    if (fsync) await setFsync(admin, 'on')
    const near = bouncer?.url ?? url
    return await run(delayed ? await delayedUrl(near) : near)
  } finally {
    if (fsync) await setFsync(admin, 'off')
    await bouncer?.stop()
  }
}

/** The milliseconds that a lone commit takes with fsync on, which says what kind of disk this is. */
export function commitTime(settings) {
  const commits = 200
  return inSurroundings({ fsync: true }, settings, async () => {
    const start = performance.now()
    await settings.admin.query(
      `do $$ begin for i in 1..${commits} loop insert into event (id) values (i); commit; end loop; end $$`,
    )
    return (performance.now() - start) / commits
  })
}
