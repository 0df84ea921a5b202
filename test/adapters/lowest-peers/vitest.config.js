// For .ci/checks/lowest-peers, which installs the libraries in the folder LOWEST_PEERS.
import { join } from 'node:path'
import base from '../../../vitest.config.js'
import { libraries } from './versions.js'

const [main] = base.test.projects
const folders = { kysely: 'kysely', 'drizzle-orm': 'drizzle', knex: 'knex' }

function project({ name, version, alias }) {
  const importer = join(process.env.LOWEST_PEERS, 'package.json')
  const swap = {
    name: 'lowest-peer',
    enforce: 'pre',
    resolveId(source) {
      if (source !== name && !source.startsWith(`${name}/`)) return undefined
      return this.resolve(alias + source.slice(name.length), importer)
    },
  }
  return {
    plugins: [swap],
    resolve: main.resolve,
    test: {
      ...main.test,
      name: alias,
      include: [`test/adapters/${folders[name]}/*.test.ts`],
      // These make an app of their own from the dev dependencies.
      exclude: ['**/{app,package}.test.ts', '**/*.heavy.test.ts'],
      env: {
        LOWEST_PEER: join(process.env.LOWEST_PEERS, 'node_modules', alias),
        KYSELY: version.slice(0, 4),
      },
    },
  }
}

export default { test: { ...base.test, projects: libraries.map(project) } }
