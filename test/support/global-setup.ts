import { startServer } from './server.js'

export default async function setup(project) {
  // The developer's own settings must not steer a test to another server.
  for (const name of Object.keys(process.env)) {
    if (/^(PG(?!LOOM)|DATABASE_URL$)/.test(name)) delete process.env[name]
  }
  const server = await startServer({
    wal_level: 'logical',
    max_connections: 300,
    max_wal_senders: 30,
    max_replication_slots: 30,
    max_prepared_transactions: 10,
  })
  project.provide('server', { url: server.url, socketDirectory: server.directory })
  return () => server.remove()
}
