import {
  CompiledQuery,
  type DatabaseConnection,
  DefaultQueryExecutor,
  type KyselyPlugin,
  PostgresAdapter,
  PostgresQueryCompiler,
} from 'kysely'

let chains = false

/**
 * Whether each plugin is given the result of the one before. Kysely 0.29.0 gives each the driver's, so
 * there a last plugin of ours would undo the others' work. False until the trial below has finished.
 */
export const pluginsChain = (): boolean => chains

const addsRow: KyselyPlugin = {
  transformQuery: ({ node }) => node,
  transformResult: async ({ result }) => ({ rows: [...result.rows, {}] }),
}
const connection = { executeQuery: async () => ({ rows: [] }) } as unknown as DatabaseConnection

new DefaultQueryExecutor(
  new PostgresQueryCompiler(),
  new PostgresAdapter(),
  { provideConnection: (consumer) => consumer(connection) },
  [addsRow, addsRow],
)
  .executeQuery(CompiledQuery.raw(''))
  .then(
    ({ rows }) => {
      chains = rows.length === 2
    },
    () => {},
  )
