export { insertArgs } from './insert-args.js'
export { namedArgs, strictNamedArgs } from './named-args.js'
export {
  isQueryRewriter,
  type QueryRewriter,
  type RewriteContext,
  type RewrittenQuery,
  rewriteQuery,
} from './query-rewriter.js'
export type { SqlFragment } from './sql-fragment.js'
export { sql } from './sql-tag.js'
export { splitSql } from './statements.js'
export { type SqlSummary, summarizeSql } from './summarize.js'
