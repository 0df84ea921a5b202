import type { Kysely, sql } from 'kysely'
import { PgloomError, type RewriteContext, type RewrittenQuery, rewriteQuery } from 'pgloom'
import { PgloomDialect } from './dialect.js'
import { rewriteFragment, rewritePluggable, rewriteSchemaBuilder, rewriteUnsealed } from './handover.js'

type AnyTables = Record<string, Record<string, unknown>>

/**
 * Makes the builders of one copy of Kysely queries. Kysely exports only some of their classes, so each
 * is found through a sample.
 */
export function adoptBuilders(library: { Kysely: typeof Kysely; sql: typeof sql }): void {
  const db = new library.Kysely<AnyTables>({ dialect: new PgloomDialect() })
  const { schema } = db
  const table = schema.alterTable('t')

  const pluggable = [db.selectFrom('t'), db.insertInto('t'), db.updateTable('t'), db.deleteFrom('t')]
  const schemaBuilders = [
    schema.createTable('t'),
    schema.dropTable('t'),
    schema.createIndex('i'),
    schema.dropIndex('i'),
    schema.createSchema('s'),
    schema.dropSchema('s'),
    schema.createView('v'),
    schema.dropView('v'),
    schema.refreshMaterializedView('v'),
    schema.createType('t'),
    schema.dropType('t'),
    table.renameTo('u'),
    table.dropColumn('c'),
    table.addForeignKeyConstraint('k', ['c'], 'u', ['c']),
    table.dropConstraint('k'),
    table.addIndex('i'),
    // Since Kysely 0.29.
    ...(typeof schema.alterType === 'function' ? [schema.alterType('t').renameTo('u')] : []),
  ]

  for (const sample of pluggable) adopt(sample, rewritePluggable)
  for (const sample of schemaBuilders) adopt(sample, rewriteSchemaBuilder)
  adopt(db.mergeInto('t').using('s', 't.c', 's.c'), rewriteUnsealed)
  adopt(library.sql``, rewriteFragment)
}

function adopt<Builder>(
  sample: Builder,
  rewrite: (builder: Builder) => RewrittenQuery | Promise<RewrittenQuery>,
): void {
  Object.defineProperty(Object.getPrototypeOf(sample), rewriteQuery, {
    configurable: true,
    writable: true,
    value(this: Builder, context?: RewriteContext) {
      if (context?.sql === undefined) return rewrite(this)
      throw new PgloomError(
        'INVALID_ARGUMENT',
        'a Kysely builder is a whole query, not the arguments of one; call query(builder) without the text',
      )
    },
  })
}
