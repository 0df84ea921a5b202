import type {
  AliasNode,
  CompiledQuery,
  OperationNode,
  QueryResult,
  RootOperationNode,
  TableNode,
} from 'kysely'
import { type QueryRewriter, type RewrittenQuery, rewriteQuery } from 'pgloom'

const operations: Partial<Record<RootOperationNode['kind'], string>> = {
  SelectQueryNode: 'SELECT',
  InsertQueryNode: 'INSERT',
  UpdateQueryNode: 'UPDATE',
  DeleteQueryNode: 'DELETE',
  MergeQueryNode: 'MERGE',
}

/** A compiled query as pgloom runs it. Raw SQL, DDL and EXPLAIN leave the tracer to read their text. */
export class Statement<Row = unknown> implements QueryRewriter<Row>, RewrittenQuery<Row> {
  readonly sql: string
  readonly args: readonly unknown[]
  readonly operation: string | undefined
  readonly table: string | undefined
  readonly mapRows: RewrittenQuery<Row>['mapRows']

  constructor({ sql, parameters, query }: CompiledQuery, mapRows?: RewrittenQuery<Row>['mapRows']) {
    this.sql = sql
    this.args = parameters
    this.operation = 'explain' in query && query.explain ? undefined : operations[query.kind]
    this.table = this.operation && tableName(targetOf(query))
    this.mapRows = mapRows
  }

  [rewriteQuery](): RewrittenQuery<Row> {
    return this
  }
}

function targetOf(query: RootOperationNode): OperationNode | undefined {
  switch (query.kind) {
    case 'SelectQueryNode':
    case 'DeleteQueryNode':
      return query.from?.froms[0]
    case 'InsertQueryNode':
    case 'MergeQueryNode':
      return query.into
    case 'UpdateQueryNode':
      return query.table
    default:
      return undefined
  }
}

function tableName(node: OperationNode | undefined): string | undefined {
  if (node?.kind === 'AliasNode') return tableName((node as AliasNode).node)
  if (node?.kind !== 'TableNode') return undefined
  const { schema, identifier } = (node as TableNode).table
  return schema ? `${schema.name}.${identifier.name}` : identifier.name
}

/** Like Kysely's own dialect, this counts affected rows only for the commands that write. */
export function toKyselyResult<Row>(
  rows: Row[],
  { command, rowCount }: { command: string | undefined; rowCount: number | undefined },
): QueryResult<Row> {
  const writes = command === 'INSERT' || command === 'UPDATE' || command === 'DELETE' || command === 'MERGE'
  return { numAffectedRows: writes ? BigInt(rowCount ?? 0) : undefined, rows }
}
