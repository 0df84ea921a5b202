import { readFileSync } from 'node:fs'

const { peerDependencies } = JSON.parse(
  readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'),
)

/** The lowest version of each `^` part of a library's peer range. That of Drizzle 1.0 is a dev dependency. */
const lowest = (name) =>
  Array.from(peerDependencies[name].matchAll(/\^(\d+\.\d+\.\d+)/g), ([, version]) => ({ name, version }))

export const libraries = [
  ...lowest('kysely'),
  ...lowest('drizzle-orm').filter(({ version }) => version.startsWith('0.')),
  ...lowest('knex'),
].map((library) => ({ ...library, alias: `${library.name}-${library.version}` }))
