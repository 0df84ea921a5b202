// Everything that this adapter takes from drizzle-orm 0.45 beyond its declarations.
// The tests in test/adapters/drizzle fail when one of these moves.
import { Column, type DriverValueDecoder, is, type Query, SQL, Subquery } from 'drizzle-orm'
import type { Cache } from 'drizzle-orm/cache/core'
import type { MigrationConfig, MigrationMeta } from 'drizzle-orm/migrator'
import { PgDialect, type PgSession, type SelectedFieldsOrdered } from 'drizzle-orm/pg-core'

type Decoder = DriverValueDecoder<unknown, unknown>
type Decoded = { decoder: Decoder }

export function decoderOf(field: SelectedFieldsOrdered[number]['field']): Decoder {
  if (is(field, Column)) return field
  const expression = is(field, SQL) ? field : is(field, Subquery) ? field._.sql : (field as SQL.Aliased).sql
  return (expression as unknown as Decoded).decoder
}

/** A `customType` column. */
export interface CustomElement {
  getSQLType(): string
  /** Its `fromDriver`. */
  readonly mapFrom: unknown
}

interface MaybeArray {
  readonly decoder?: MaybeArray
  readonly sql?: MaybeArray
  readonly baseColumn?: MaybeArray
  readonly columnType?: string
}

/** For a `customType().array()` column, or an expression mapped with one. It runs for each field of each query. */
export function customElementOf(field: object): CustomElement | undefined {
  const selected = field as MaybeArray
  let element = (selected.columnType ? selected : (selected.decoder ?? selected.sql?.decoder))?.baseColumn
  while (element?.baseColumn) element = element.baseColumn
  return element?.columnType === 'PgCustomColumn' ? (element as CustomElement) : undefined
}

/** `PgDialect` with its hidden members. */
export const OpenDialect = PgDialect as unknown as new (
  ...args: ConstructorParameters<typeof PgDialect>
) => DialectMembers

declare class DialectMembers {
  readonly casing: { getColumnCasing(column: Column): string }
  buildSelection(fields: SelectedFieldsOrdered, options?: { isSingleTable?: boolean }): SQL
  buildSelectQuery(config: { table: unknown }): SQL
  buildInsertQuery(config: { table: unknown }): SQL
  buildUpdateQuery(config: { table: unknown }): SQL
  buildDeleteQuery(config: { table: unknown }): SQL
  buildRefreshMaterializedViewQuery(config: { view: unknown }): SQL
  buildRelationalQueryWithoutPK(config: { table: unknown }): { sql: SQL }
  sqlToQuery(sql: SQL, invokeSource?: 'indexes'): Query
  escapeName(name: string): string
}

export interface QueryMetadata {
  type: 'select' | 'update' | 'delete' | 'insert'
  tables: string[]
}

/** What `PgPreparedQuery` hides. `queryWithCache` also wraps errors in `DrizzleQueryError`. */
export interface PreparedQueryInternals {
  queryWithCache<Result>(sql: string, params: unknown[], run: () => Promise<Result>): Promise<Result>
}

/** Drizzle's own sessions and ours have both. */
export interface SessionInternals {
  readonly dialect: PgDialect
  readonly cache?: Cache | undefined
}

/** A select, insert, update, delete, refresh or relational query. */
export interface BuilderInternals {
  /** A select from a standalone `QueryBuilder` has none. */
  session: SessionInternals | undefined
  readonly dialect: PgDialect
  readonly config: { table?: unknown; view?: unknown }
  /** Of a relational query. */
  readonly table?: unknown
  /** Renders the builder, and hands it to its session's `prepareQuery`. */
  _prepare(): unknown
}

export interface CountInternals {
  readonly session: SessionInternals
  /** The statement that counts, where the builder itself is a subquery that does. */
  readonly sql: SQL
}

/** The table in the statement that `$count` hands to its session. */
export function countedSource(statement: SQL): unknown {
  return statement.queryChunks[1]
}

export interface RawInternals {
  readonly query: Query
}

export interface DatabaseInternals {
  readonly dialect: {
    migrate(migrations: MigrationMeta[], session: PgSession, config: MigrationConfig): Promise<void>
  }
  readonly session: PgSession
}
