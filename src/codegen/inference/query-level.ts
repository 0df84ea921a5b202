import type { TreeNode } from './node-tree.js'

// The server's enums, as numbered from PostgreSQL 14 on. A number that is not listed proves nothing.
export const Command = { select: 1, update: 2, insert: 3, delete: 4, merge: 5 } as const
const Join = { inner: 0, left: 1, right: 3 } as const
const MergeMatch = { matched: 0, notMatchedByTarget: 2 } as const
const IS_NOT_NULL = 1

/** One QUERY node, with what its clauses do to the columns that it reads. */
export class QueryLevel {
  readonly query: TreeNode
  readonly parent: QueryLevel | undefined
  readonly rangeTable: readonly (TreeNode | undefined)[]
  /** What has been proven of the columns of its subqueries and CTEs. */
  readonly proven = new Map<TreeNode, readonly boolean[]>()
  /** The range table entries that an outer join may replace with nulls. */
  readonly #extended = new Set<number>()
  readonly #filtered = new Set<string>()

  constructor(query: TreeNode, parent: QueryLevel | undefined) {
    this.query = query
    this.parent = parent
    this.rangeTable = query.list('rtable')
    const command = query.number('commandType')
    // MERGE joins its source to its target, and keeps target rows without a source if an action wants them.
    const needsSource = (action: TreeNode | undefined) =>
      Object.values<number>(MergeMatch).includes(action?.number('matchKind') ?? Number.NaN)
    this.#readJoins(query.node('jointree'), !query.list('mergeActionList').every(needsSource))
    // An UPDATE's WHERE says nothing of the values that it returns.
    if (command === Command.select) this.#readFilter(query.node('jointree')?.node('quals'))
  }

  /** The entries that the caller sees. */
  get targets(): (TreeNode | undefined)[] {
    const field = this.query.number('commandType') === Command.select ? 'targetList' : 'returningList'
    return this.query.list(field).filter((target) => !target?.has('resjunk'))
  }

  up(levels: number): QueryLevel | undefined {
    return levels === 0 ? this : this.parent?.up(levels - 1)
  }

  isNullExtended(entry: number): boolean {
    return this.#extended.has(entry)
  }

  /** Whether WHERE requires that this column IS NOT NULL. */
  filtersNulls(entry: number, column: number): boolean {
    return this.#filtered.has(`${entry} ${column}`)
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
    this.#readJoins(node.node('larg'), extended || (join !== Join.inner && join !== Join.left))
    this.#readJoins(node.node('rarg'), extended || (join !== Join.inner && join !== Join.right))
  }

  #readFilter(condition: TreeNode | undefined): void {
    if (condition?.type === 'BOOL' && condition.text('boolop') === 'and') {
      for (const part of condition.list('args')) this.#readFilter(part)
    } else if (condition?.type === 'NULLTEST' && condition.number('nulltesttype') === IS_NOT_NULL) {
      const column = condition.node('arg')
      if (column?.type === 'VAR' && column.number('varlevelsup') === 0) {
        this.#filtered.add(`${column.number('varno')} ${column.number('varattno')}`)
      }
    }
  }
}
