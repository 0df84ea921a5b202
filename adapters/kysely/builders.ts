import { Kysely, sql } from 'kysely'
import {
  PgloomError,
  type QueryRewriter,
  type RewriteContext,
  type RewrittenQuery,
  rewriteQuery,
} from 'pgloom'
import { PgloomDialect } from './dialect.js'
import { applyPlugins, type Compiled, compilable, compileOwn } from './internals.js'
import { Statement, toKyselyResult } from './statement.js'

type AnyTables = Record<string, Record<string, unknown>>

/** Makes Kysely's builders queries. Kysely exports only some of their classes, so each is found through a sample. */
export function adoptBuilders(): void {
  const db = new Kysely<AnyTables>({ dialect: new PgloomDialect() })
  const { schema } = db
  const table = schema.alterTable('t')

  const queryBuilders = [
    db.selectFrom('t'),
    db.insertInto('t'),
    db.updateTable('t'),
    db.deleteFrom('t'),
    db.mergeInto('t').using('s', 't.c', 's.c'),
  ]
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

  for (const sample of queryBuilders) adopt(sample, compileOwn, withPlugins)
  // A schema builder has no rows for plugins to transform.
  for (const sample of schemaBuilders) adopt(sample, compileOwn, ({ query }) => new Statement(query))
  adopt(sql``, (fragment) => compileOwn(compilable(fragment)), withPlugins)
}

function withPlugins(compiled: Compiled): RewrittenQuery {
  if (compiled.executor.plugins.length === 0) return new Statement(compiled.query)
  return new Statement(compiled.query, (rows, outcome) =>
    // Plugins take rows by column name, which `rowMode: 'array'` has none of.
    Array.isArray(rows[0])
      ? rows
      : applyPlugins(compiled, toKyselyResult(rows, outcome)).then((result) => result.rows),
  )
}

function adopt<Builder>(
  sample: Builder,
  compile: (builder: Builder) => Compiled | undefined,
  rewrite: (compiled: Compiled) => RewrittenQuery,
): void {
  const prototype: Partial<QueryRewriter> = Object.getPrototypeOf(sample)
  // An app that both imports and requires this adapter has two copies of it, each with its own dialect.
  const ofOtherCopy = prototype[rewriteQuery]
  Object.defineProperty(prototype, rewriteQuery, {
    configurable: true,
    writable: true,
    value(this: Builder, context: RewriteContext) {
      if (context?.sql !== undefined) {
        throw new PgloomError(
          'INVALID_ARGUMENT',
          'a Kysely builder is a whole query, not the arguments of one; call query(builder) without the text',
        )
      }
      const compiled = compile(this)
      if (compiled) return rewrite(compiled)
      if (ofOtherCopy) return ofOtherCopy.call(this, context)
      throw new PgloomError(
        'UNSUPPORTED_BUILDER',
        'this Kysely builder was made on another dialect; build it on a Kysely whose dialect is a PgloomDialect',
      )
    },
  })
}
