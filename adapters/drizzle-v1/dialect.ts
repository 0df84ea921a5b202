import { Column, is, type Query, type SQL, sql } from 'drizzle-orm'
import type { PgCodecs, SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import { ColumnLists } from '../drizzle-shared/column-lists.js'
import { LabelRelay, labelOf } from '../drizzle-shared/statement-label.js'
import { adaptCodecs, defaultCodecs } from './codecs.js'
import { countedSource, isAliased, jitCompatCheck, OpenDialect } from './internals.js'

/** Writes the same SQL as Drizzle's own dialect, and notes each statement's operation and table. */
export class PgloomDialect extends OpenDialect {
  readonly labels = new LabelRelay()
  readonly #columnLists = new ColumnLists(
    (field): field is Column => is(field, Column) && !isAliased(field),
    (column) => this.escapeName(column.name),
  )

  constructor(codecs: PgCodecs = defaultCodecs, jit = false) {
    super({ codecs: adaptCodecs(codecs), useJitMappers: jitCompatCheck(jit) })
  }

  override buildSelection(fields: SelectedFieldsOrdered, options?: { isSingleTable?: boolean }): SQL {
    const text = options?.isSingleTable ? this.#columnLists.text(fields) : undefined
    return text === undefined ? super.buildSelection(fields, options) : sql.raw(text)
  }

  override buildSelectQuery(config: { table: unknown }): SQL {
    return this.labels.attach(super.buildSelectQuery(config), labelOf('SELECT', config.table))
  }

  override buildInsertQuery(config: { table: unknown }): SQL {
    return this.labels.attach(super.buildInsertQuery(config), labelOf('INSERT', config.table))
  }

  override buildUpdateQuery(config: { table: unknown }): SQL {
    return this.labels.attach(super.buildUpdateQuery(config), labelOf('UPDATE', config.table))
  }

  override buildDeleteQuery(config: { table: unknown }): SQL {
    return this.labels.attach(super.buildDeleteQuery(config), labelOf('DELETE', config.table))
  }

  override buildRefreshMaterializedViewQuery(config: { view: unknown }): SQL {
    return this.labels.attach(
      super.buildRefreshMaterializedViewQuery(config),
      labelOf('REFRESH', config.view),
    )
  }

  override buildRelationalQuery(config: { table: unknown }): { sql: SQL } {
    const built = super.buildRelationalQuery(config)
    this.labels.attach(built.sql, labelOf('SELECT', config.table))
    return built
  }

  override sqlToQuery(statement: SQL, invokeSource?: 'indexes'): Query {
    const counted = countedSource(statement)
    // Taken first, because rendering builds the subqueries.
    const label = counted ? labelOf('SELECT', counted) : this.labels.take(statement)
    return this.labels.attach(super.sqlToQuery(statement, invokeSource), label)
  }
}
