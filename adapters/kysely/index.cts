// What `require('pgloom/kysely')` loads. Kysely 0.28 has one set of classes and declarations for `import`
// and another for `require`, and the app's builders come from the second.
import kysely = require('kysely')
import builders = require('./builders.js')
import driver = require('./driver.js')
import adapter = require('./index.js')

import type { QueryRewriter } from 'pgloom'
import type { Alteration, Build, ReturnedRow } from './row-types.js'

builders.adoptBuilders(kysely)
driver.useErrorsOf(kysely)

declare namespace entry {
  type PgloomDialect = kysely.Dialect
  type PgloomDialectConfig = adapter.PgloomDialectConfig
}
const entry: { PgloomDialect: new (config?: entry.PgloomDialectConfig) => entry.PgloomDialect } = {
  PgloomDialect: adapter.PgloomDialect,
}

export = entry

declare module 'kysely' {
  interface SelectQueryBuilder<DB, TB, O> extends QueryRewriter<kysely.Simplify<O>> {}
  interface InsertQueryBuilder<DB, TB, O> extends QueryRewriter<ReturnedRow<O>> {}
  interface UpdateQueryBuilder<DB, UT, TB, O> extends QueryRewriter<ReturnedRow<O>> {}
  interface DeleteQueryBuilder<DB, TB, O> extends QueryRewriter<ReturnedRow<O>> {}
  interface WheneableMergeQueryBuilder<DB, TT, ST, O> extends QueryRewriter<ReturnedRow<O>> {}
  interface RawBuilder<O> extends QueryRewriter<O> {}
  interface CreateTableBuilder<TB, C> extends QueryRewriter<never> {}
  interface DropTableBuilder extends QueryRewriter<never> {}
  interface CreateIndexBuilder<C> extends QueryRewriter<never> {}
  interface DropIndexBuilder extends QueryRewriter<never> {}
  interface CreateSchemaBuilder extends QueryRewriter<never> {}
  interface DropSchemaBuilder extends QueryRewriter<never> {}
  interface CreateViewBuilder extends QueryRewriter<never> {}
  interface DropViewBuilder extends QueryRewriter<never> {}
  interface RefreshMaterializedViewBuilder extends QueryRewriter<never> {}
  interface CreateTypeBuilder extends QueryRewriter<never> {}
  interface DropTypeBuilder extends QueryRewriter<never> {}
  interface AlterTableColumnAlteringBuilder extends QueryRewriter<never> {}
  interface QueryFinalizer<N, O> extends QueryRewriter<never> {}
  interface AlterTableBuilder {
    renameTo(name: string): Alteration<AlterTableBuilder['renameTo']>
    setSchema(schema: string): Alteration<AlterTableBuilder['setSchema']>
    addUniqueConstraint(
      name: string,
      columns: readonly string[],
      build?: Build<AlterTableBuilder['addUniqueConstraint'], 2>,
    ): Alteration<AlterTableBuilder['addUniqueConstraint']>
    addCheckConstraint(
      name: string,
      check: kysely.Expression<unknown>,
      build?: Build<AlterTableBuilder['addCheckConstraint'], 2>,
    ): Alteration<AlterTableBuilder['addCheckConstraint']>
    addPrimaryKeyConstraint(
      name: string,
      columns: readonly string[],
      build?: Build<AlterTableBuilder['addPrimaryKeyConstraint'], 2>,
    ): Alteration<AlterTableBuilder['addPrimaryKeyConstraint']>
    addForeignKeyConstraint(
      name: string,
      columns: readonly string[],
      targetTable: string,
      targetColumns: readonly string[],
      build?: Build<AlterTableBuilder['addForeignKeyConstraint'], 4>,
    ): Alteration<AlterTableBuilder['addForeignKeyConstraint']>
    dropConstraint(name: string): Alteration<AlterTableBuilder['dropConstraint']>
    renameConstraint(from: string, to: string): Alteration<AlterTableBuilder['renameConstraint']>
  }
}
