import type { TreeNode } from './node-tree.js'
import type { NullFacts } from './null-facts.js'
import { Command, QueryLevel } from './query-level.js'

const Entry = { relation: 0, subquery: 1, join: 2, function: 3, values: 5, cte: 6, group: 9 } as const
const SetOperation = { union: 1, intersect: 2, except: 3 } as const
const SubLink = { exists: 0, scalar: 4, array: 6 } as const
const Returning = { old: 1, new: 2 } as const
const EXTERNAL_PARAMETER = 0
/** SQL's value functions up to this one give the date or time. */
const LOCALTIMESTAMP_WITH_PRECISION = 8

/**
 * Proves columns non-null from the server's rewritten tree of a statement, in which views and rules are
 * already expanded. Every method answers "is it proven?", so whatever it does not recognize is nullable.
 */
export class NullabilityProver {
  readonly #facts: NullFacts
  readonly #nullableParameters: ReadonlySet<number>

  constructor(facts: NullFacts, nullableParameters: ReadonlySet<number>) {
    this.#facts = facts
    this.#nullableParameters = nullableParameters
  }

  /** For each column of the level's result, whether it is never null. */
  columns(level: QueryLevel): boolean[] {
    const operations = level.query.node('setOperations')
    const { nullsExpressions } = level
    return level.targets.map((target, index) => {
      if (operations) return this.#setOperation(operations, index + 1, level)
      const expression = target?.node('expr')
      if (nullsExpressions && expression?.type !== 'AGGREF' && expression?.type !== 'GROUPINGFUNC')
        return false
      return this.#expression(expression, level)
    })
  }

  #setOperation(node: TreeNode | undefined, column: number, level: QueryLevel): boolean {
    if (!node) return false
    if (node.type === 'RANGETBLREF') return this.#entryColumn(node.number('rtindex'), column, level)
    const left = this.#setOperation(node.node('larg'), column, level)
    const right = this.#setOperation(node.node('rarg'), column, level)
    const operation = node.number('op')
    if (operation === SetOperation.intersect) return left || right
    return operation === SetOperation.except ? left : left && right
  }

  #expression(node: TreeNode | undefined, level: QueryLevel): boolean {
    const proven = (part: TreeNode | undefined) => this.#expression(part, level)
    switch (node?.type) {
      case 'VAR':
        return this.#variable(node, level)
      case 'CONST':
        return node.text('constisnull') === 'false'
      case 'PARAM':
        return (
          node.number('paramkind') === EXTERNAL_PARAMETER &&
          !this.#nullableParameters.has(node.number('paramid'))
        )
      case 'NULLTEST':
      case 'BOOLEANTEST':
      case 'DISTINCT':
      case 'ARRAY':
      case 'ROW':
      case 'GROUPINGFUNC':
      case 'MERGESUPPORTFUNC':
        return true
      case 'RELABELTYPE':
      case 'COERCEVIAIO':
      case 'COERCETODOMAIN':
      case 'ARRAYCOERCE':
      case 'COLLATE':
        return proven(node.node('arg'))
      case 'COALESCE':
      case 'MINMAX':
        return node.list('args').some(proven)
      case 'BOOL':
        return node.list('args').every(proven)
      case 'CASE':
        return (
          proven(node.node('defresult')) && node.list('args').every((when) => proven(when?.node('result')))
        )
      case 'SQLVALUEFUNCTION':
        return node.number('op') <= LOCALTIMESTAMP_WITH_PRECISION
      case 'OP':
      case 'FUNC': {
        const rule = this.#facts.ruleOf(node.number(node.type === 'OP' ? 'opfuncid' : 'funcid'))
        // `concat(variadic null)` is null.
        if (rule === 'always') return !node.has('funcvariadic')
        return rule === 'with-arguments' && node.list('args').every(proven)
      }
      case 'WINDOWFUNC':
        return this.#facts.ruleOf(node.number('winfnoid')) === 'always'
      case 'AGGREF':
        return this.#aggregate(node, level)
      case 'SUBLINK':
        return this.#subLink(node, level)
      default:
        return false
    }
  }

  #aggregate(node: TreeNode, level: QueryLevel): boolean {
    const rule = this.#facts.ruleOf(node.number('aggfnoid'))
    if (rule === 'always') return true
    if (!level.hasOnlyFullGroups || node.has('aggfilter') || node.number('agglevelsup') !== 0) return false
    if (rule === 'with-a-row') return true
    return rule === 'with-a-value' && this.#expression(node.list('args')[0]?.node('expr'), level)
  }

  #subLink(node: TreeNode, level: QueryLevel): boolean {
    const kind = node.number('subLinkType')
    if (kind === SubLink.exists || kind === SubLink.array) return true
    const query = node.node('subselect')
    if (kind !== SubLink.scalar || !query) return false
    const inner = new QueryLevel(query, level)
    return inner.givesExactlyOneRow && this.columns(inner)[0] === true
  }

  #variable(node: TreeNode, from: QueryLevel): boolean {
    const level = from.up(node.number('varlevelsup'))
    if (!level || level.query.has('groupingSets')) return false
    const entry = node.number('varno')
    const column = node.number('varattno')
    if (level.filtersNulls(entry, column)) return true
    if (level.isNullExtended(entry) || !rowExists(node, level.query.number('commandType'))) return false
    return this.#entryColumn(entry, column, level)
  }

  #entryColumn(index: number, column: number, level: QueryLevel): boolean {
    const entry = level.rangeTable[index - 1]
    const kind = entry?.number('rtekind')
    if (!entry) return false
    // Column 0 is the whole row.
    if (column === 0) return kind === Entry.relation || kind === Entry.subquery || kind === Entry.cte
    switch (kind) {
      case Entry.relation: {
        // An INSERT names only its table, but a partitioned one routes rows to its children.
        const withChildren = entry.text('inh') !== 'false' || entry.text('relkind') !== 'r'
        return this.#facts.isNotNull(entry.number('relid'), column, withChildren)
      }
      case Entry.subquery:
        return this.#nestedColumns(entry.node('subquery'), level)[column - 1] === true
      case Entry.cte: {
        const owner = level.up(entry.number('ctelevelsup'))
        const named = owner?.query
          .list('cteList')
          .filter((cte) => cte?.text('ctename') === entry.text('ctename'))
        if (!owner || named?.length !== 1) return false
        return this.#nestedColumns(named[0]?.node('ctequery'), owner)[column - 1] === true
      }
      case Entry.join:
        return this.#expression(entry.list('joinaliasvars')[column - 1], level)
      case Entry.group:
        return this.#expression(entry.list('groupexprs')[column - 1], level)
      case Entry.values:
        return (
          entry.has('values_lists') &&
          entry.rows('values_lists').every((row) => this.#expression(row[column - 1], level))
        )
      case Entry.function: {
        if (entry.has('funcordinality') && column === entry.node('eref')?.count('colnames')) return true
        const [only, ...others] = entry.list('functions')
        const oid = only?.node('funcexpr')?.number('funcid') ?? Number.NaN
        return others.length === 0 && this.#facts.ruleOf(oid) === 'in-from'
      }
      default:
        return false
    }
  }

  /**
   * A recursive CTE reads its own columns. They are first assumed non-null, and the assumption is weakened
   * until it proves itself, which is induction over the rounds of the recursion.
   */
  #nestedColumns(query: TreeNode | undefined, parent: QueryLevel): readonly boolean[] {
    if (!query) return []
    const known = parent.proven.get(query)
    if (known) return known
    const isRecursive = parent.query
      .list('cteList')
      .some((cte) => cte?.node('ctequery') === query && cte.has('cterecursive'))
    let assumed = new QueryLevel(query, parent).targets.map(() => isRecursive)
    for (;;) {
      parent.proven.set(query, assumed)
      const columns = this.columns(new QueryLevel(query, parent))
      if (!isRecursive || assumed.every((nonNull, index) => !nonNull || columns[index])) {
        parent.proven.set(query, isRecursive ? assumed : columns)
        return parent.proven.get(query)!
      }
      assumed = assumed.map((nonNull, index) => nonNull && columns[index] === true)
    }
  }
}

/** RETURNING's `old` is all nulls for a row that was inserted, and `new` for one that was deleted. */
function rowExists(variable: TreeNode, command: number): boolean {
  const version = variable.number('varreturningtype')
  if (version === Returning.old) return command === Command.update || command === Command.delete
  if (version === Returning.new) return command === Command.update || command === Command.insert
  return true
}
