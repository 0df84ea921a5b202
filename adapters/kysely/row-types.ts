import type { DeleteResult, Expression, InsertResult, MergeResult, Simplify, UpdateResult } from 'kysely'
import type { QueryRewriter } from 'pgloom'

/** A write with no RETURNING has no rows. */
export type ReturnedRow<O> = O extends InsertResult | UpdateResult | DeleteResult | MergeResult
  ? never
  : Simplify<O>

/** The signature that Kysely itself gave a method, before the overloads that we add. */
type Original<Method> = Method extends {
  (...args: infer Args): infer Result
  (...args: never): void
  (...args: never): void
}
  ? { args: Args; result: Result }
  : never

/** The same builder, and what its methods chain to, as a query. */
type Runnable<Builder> = {
  [Name in keyof Builder as Name extends '$call' ? never : Name]: Builder[Name] extends (
    ...args: infer Args
  ) => Builder
    ? (...args: Args) => Runnable<Builder>
    : Builder[Name]
} & Builder &
  QueryRewriter<never>

/**
 * What an ALTER TABLE method returns. Kysely does not export these classes, so they cannot be augmented,
 * and an overload of the method says that they are queries.
 */
export type Alteration<Method> = Runnable<Original<Method>['result']>

/** The callback that is argument `At` of such a method. */
export type Build<Method, At extends number> = (builder: Constraint<Method, At>) => Constraint<Method, At>

type Constraint<Method, At extends number> =
  NonNullable<Original<Method>['args'][At]> extends (builder: infer Builder) => unknown ? Builder : never

declare module 'kysely' {
  interface SelectQueryBuilder<DB, TB, O> extends QueryRewriter<Simplify<O>> {}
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
      check: Expression<unknown>,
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
