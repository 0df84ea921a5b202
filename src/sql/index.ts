export {
  isQueryRewriter,
  type QueryRewriter,
  type RewriteContext,
  type RewrittenQuery,
  rewriteQuery,
} from './query-rewriter.js'
