// Everything that this adapter takes from drizzle-orm 1.0 beyond its declarations.
// The tests in test/adapters/drizzle-v1 fail when one of these moves.
import type { Query, SQL } from 'drizzle-orm'
import * as orm from 'drizzle-orm'
import {
  type PgCodecs,
  PgDialect,
  type PgDialectConfig,
  type SelectedFieldsOrdered,
} from 'drizzle-orm/pg-core'

export const { jitCompatCheck, orderSelectedFields } = orm as unknown as {
  jitCompatCheck(wanted: boolean | undefined): boolean
  orderSelectedFields(fields: object, prefix: undefined, codecs: unknown): SelectedFieldsOrdered
}

/** `PgDialect` with its hidden members. */
export const OpenDialect = PgDialect as unknown as new (config: PgDialectConfig) => DialectMembers

declare class DialectMembers {
  readonly codecs: { readonly codecs: PgCodecs }
  buildSelection(fields: SelectedFieldsOrdered, options?: { isSingleTable?: boolean }): SQL
  buildSelectQuery(config: { table: unknown }): SQL
  buildInsertQuery(config: { table: unknown }): SQL
  buildUpdateQuery(config: { table: unknown }): SQL
  buildDeleteQuery(config: { table: unknown }): SQL
  buildRefreshMaterializedViewQuery(config: { view: unknown }): SQL
  buildRelationalQuery(config: { table: unknown }): { sql: SQL }
  sqlToQuery(sql: SQL, invokeSource?: 'indexes'): Query
  escapeName(name: string): string
}

/** Whether a column has been given another name with `as`. */
export function isAliased(column: object): boolean {
  return (column as { isAlias?: boolean }).isAlias === true
}

/** The table in the statement that `$count` renders. Undefined for any other statement. */
export function countedSource(statement: SQL): object | undefined {
  const chunks = statement.queryChunks
  if ((chunks[0] as { value?: unknown } | undefined)?.value !== 'select count(*) from ') return undefined
  return typeof chunks[1] === 'object' ? (chunks[1] ?? undefined) : undefined
}

/** A select, insert, update, delete, refresh, count or relational query. */
export interface BuilderInternals {
  /** A select from a standalone `QueryBuilder` has none. */
  readonly session: object | undefined
  readonly dialect: DialectMembers
  readonly config?: { returningFields?: object }
  /** Only a relational query has this; its `config` is the caller's. */
  readonly tableConfig?: unknown
  /** Renders the builder, and hands it to its session's `prepareQuery`. */
  _prepare(): unknown
}

/** A copy of the builder on another session and dialect, without what it has worked out for its own. */
export function rebind(
  builder: BuilderInternals,
  session: object,
  dialect: DialectMembers,
): BuilderInternals {
  const forgotten = { mapper: undefined, shape: undefined }
  const copy = Object.assign(Object.create(Object.getPrototypeOf(builder)), builder, forgotten, {
    session,
    dialect,
  })
  if (builder.config && !builder.tableConfig) {
    const { returningFields } = builder.config
    copy.config = {
      ...builder.config,
      ...forgotten,
      fieldsFlat: undefined,
      setFieldsFlat: undefined,
      returning: returningFields && orderSelectedFields(returningFields, undefined, dialect.codecs),
    }
  }
  return copy
}

export type QueryMode = 'arrays' | 'objects' | 'raw' | 'call'

// biome-ignore lint/suspicious/noExplicitAny: each mapper knows the shape of its own raw rows
export type ResultMapper = (rawRows: any[]) => unknown

/** What `db.execute` and `db.call` return. */
export interface RawInternals {
  readonly prepared: { readonly mode: QueryMode; readonly mapper: ResultMapper | undefined }
  getSQL(): SQL
}

export interface DatabaseInternals {
  readonly dialect: PgDialect
}
