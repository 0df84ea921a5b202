import type { TreeNode } from './node-tree.js'

// The server's enums, as numbered from PostgreSQL 14 on. A number that is not listed proves nothing.
export const Command = { select: 1, update: 2, insert: 3, delete: 4, merge: 5 } as const
export const Entry = { relation: 0, subquery: 1, join: 2, function: 3, values: 5, cte: 6, group: 9 } as const
export const SetOperation = { union: 1, intersect: 2, except: 3 } as const
const Join = { inner: 0, left: 1, right: 3 } as const
const MergeMatch = { matched: 0, notMatchedByTarget: 2 } as const

/** One QUERY node, with what its clauses do to the columns that it reads. */
export class QueryLevel {
  readonly query: TreeNode
  readonly parent: QueryLevel | undefined
  readonly rangeTable: readonly (TreeNode | undefined)[]
  /** What has been proven of the columns of its subqueries and CTEs. */
  readonly proven = new Map<TreeNode, readonly boolean[]>()
  /** The range table entries that an outer join may replace with nulls. */
  readonly #extended = new Set<number>()
  readonly #conditions: (TreeNode | undefined)[] = []

  constructor(query: TreeNode, parent: QueryLevel | undefined) {
    this.query = query
    this.parent = parent
    this.rangeTable = query.list('rtable')
    // MERGE joins its source to its target, and keeps target rows without a source if an action wants them.
    const needsSource = (action: TreeNode | undefined) =>
      Object.values<number>(MergeMatch).includes(action?.number('matchKind') ?? Number.NaN)
    this.#readJoins(query.node('jointree'), !query.list('mergeActionList').every(needsSource))
  }

  /** The entries that the caller sees. */
  get targets(): (TreeNode | undefined)[] {
    const field = this.query.number('commandType') === Command.select ? 'targetList' : 'returningList'
    return this.query.list(field).filter((target) => !target?.has('resjunk'))
  }

  up(levels: number): QueryLevel | undefined {
    return levels === 0 ? this : this.parent?.up(levels - 1)
  }

  /** The query that a CTE entry of this level reads, and the level that defines it. */
  cteOf(entry: TreeNode): { query: TreeNode | undefined; owner: QueryLevel } | undefined {
    const owner = this.up(entry.number('ctelevelsup'))
    const named = owner?.query.list('cteList').filter((cte) => cte?.text('ctename') === entry.text('ctename'))
    return owner && named?.length === 1 ? { query: named[0]?.node('ctequery'), owner } : undefined
  }

  /** Whether this level has grouping sets, or any of the `levels` above it. */
  hasGroupingSetsWithin(levels: number): boolean {
    return this.query.has('groupingSets') || (levels > 0 && !!this.parent?.hasGroupingSetsWithin(levels - 1))
  }

  isNullExtended(entry: number): boolean {
    return this.#extended.has(entry)
  }

  /** The conditions of WHERE and of inner joins that every row passes. An UPDATE's say nothing of what it returns. */
  get conditions(): readonly (TreeNode | undefined)[] {
    return this.query.number('commandType') === Command.select ? this.#conditions : []
  }

  /** Grouping sets null a whole grouped expression, even `coalesce(a, 0)`, wherever it appears. */
  get nullsExpressions(): boolean {
    if (!this.query.has('groupingSets')) return false
    const grouped = new Set(this.query.list('groupClause').map((clause) => clause?.number('tleSortGroupRef')))
    return this.query
      .list('targetList')
      .some(
        (target) => grouped.has(target?.number('ressortgroupref')) && target?.node('expr')?.type !== 'VAR',
      )
  }

  /** Whether every aggregate is given at least one row. */
  get hasOnlyFullGroups(): boolean {
    return this.query.has('groupClause') && !this.query.has('groupingSets')
  }

  get givesExactlyOneRow(): boolean {
    const clauses = [
      'groupClause',
      'groupingSets',
      'havingQual',
      'limitCount',
      'limitOffset',
      'hasTargetSRFs',
    ]
    return this.query.has('hasAggs') && !clauses.some((clause) => this.query.has(clause))
  }

  #readJoins(node: TreeNode | undefined, extended: boolean): void {
    if (!node) return
    if (extended) this.#extended.add(node.number('rtindex'))
    for (const item of node.list('fromlist')) this.#readJoins(item, extended)
    const join = node.number('jointype')
    if (!extended && (node.type === 'FROM' || join === Join.inner)) this.#conditions.push(node.node('quals'))
    this.#readJoins(node.node('larg'), extended || (join !== Join.inner && join !== Join.left))
    this.#readJoins(node.node('rarg'), extended || (join !== Join.inner && join !== Join.right))
  }
}
