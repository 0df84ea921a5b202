import type { ArrayFacts } from './array-facts.js'
import { constantArray, SubLink, typeOf } from './expression-values.js'
import type { TreeNode } from './node-tree.js'
import { Entry, QueryLevel, SetOperation } from './query-level.js'

/** Each number of dimensions that a value can have. Empty where nothing tells, as for NULL, `{}` or an argument. */
type Dimensions = readonly number[]

const FUNCTION_FIELDS: Record<string, string> = {
  FUNC: 'funcid',
  OP: 'opfuncid',
  AGGREF: 'aggfnoid',
  WINDOWFUNC: 'winfnoid',
}

const either = (choices: readonly Dimensions[]): Dimensions => [...new Set(choices.flat())].sort()
const orOne = (dimensions: Dimensions): Dimensions => (dimensions.length > 0 ? dimensions : [1])
const oneMore = (dimensions: Dimensions): Dimensions => orOne(dimensions).map((count) => count + 1)

/** Follows arrays from the columns that declare their dimensions, and the expressions that add one, to the result. */
export class DimensionFinder {
  readonly #facts: ArrayFacts
  /** By query and column. A recursive CTE finds its own entry empty. */
  readonly #found = new Map<TreeNode, Dimensions[]>()

  constructor(facts: ArrayFacts) {
    this.#facts = facts
  }

  /** For each column of the level's result. The answer means nothing for one that is no array. */
  columns(level: QueryLevel): Dimensions[] {
    return level.targets.map((_, index) => this.#column(level.query, level.parent, index + 1))
  }

  #column(query: TreeNode | undefined, parent: QueryLevel | undefined, column: number): Dimensions {
    if (!query) return []
    const found = this.#found.get(query) ?? []
    this.#found.set(query, found)
    if (found[column]) return found[column]
    found[column] = []
    const level = new QueryLevel(query, parent)
    const operations = query.node('setOperations')
    found[column] = operations
      ? this.#setOperation(operations, column, level)
      : this.#expression(level.targets[column - 1], level)
    return found[column]
  }

  #setOperation(node: TreeNode | undefined, column: number, level: QueryLevel): Dimensions {
    if (!node) return []
    if (node.type === 'RANGETBLREF') return this.#entryColumn(node.number('rtindex'), column, level)
    const sides = node.number('op') === SetOperation.union ? ['larg', 'rarg'] : ['larg']
    return either(sides.map((side) => this.#setOperation(node.node(side), column, level)))
  }

  #expression(node: TreeNode | undefined, level: QueryLevel): Dimensions {
    const of = (part: TreeNode | undefined) => this.#expression(part, level)
    if (!node) return []
    switch (node.type) {
      case 'VAR': {
        const owner = level.up(node.number('varlevelsup'))
        return owner ? this.#entryColumn(node.number('varno'), node.number('varattno'), owner) : []
      }
      case 'CONST': {
        const count = this.#facts.isArray(typeOf(node)) && constantArray(node)?.dimensions
        return count ? [count] : []
      }
      case 'ARRAY':
        if (!node.has('elements')) return []
        return node.has('multidims') ? oneMore(either(node.list('elements').map(of))) : [1]
      case 'TARGETENTRY':
        return of(node.node('expr'))
      case 'RETURNING':
        return of(node.node('retexpr'))
      case 'RELABELTYPE':
      case 'COERCETODOMAIN':
      case 'ARRAYCOERCE':
      case 'COLLATE':
        return of(node.node('arg'))
      case 'COALESCE':
      case 'MINMAX':
        return either(node.list('args').map(of))
      case 'NULLIF':
        return of(node.list('args')[0])
      case 'CASE':
        return either(
          [node.node('defresult'), ...node.list('args').map((when) => when?.node('result'))].map(of),
        )
      case 'SUBSCRIPTINGREF':
        return node.has('reflowerindexpr') ? of(node.node('refexpr')) : []
      case 'FIELDSELECT':
        return this.#field(node.node('arg'), node.number('fieldnum')) ?? []
      case 'SUBLINK':
        return this.#subLink(node, level)
      default:
        return this.#call(node, level)
    }
  }

  #call(node: TreeNode, level: QueryLevel): Dimensions {
    const given = () => node.list('args').map((part) => this.#expression(part, level))
    switch (this.#facts.ruleOf(node.number(FUNCTION_FIELDS[node.type] ?? ''))) {
      case 'same':
        return either(given())
      case 'one-more':
        return oneMore(given()[0] ?? [])
      case 'larger': {
        const [left = [], right = []] = given().map(orOne)
        return either(left.map((a) => right.map((b) => Math.max(a, b))))
      }
      case 'listed': {
        const lengths = node.list('args')[1]
        return lengths?.has('elements') ? [lengths.count('elements')] : []
      }
      case 'one':
        return [1]
      default:
        return []
    }
  }

  #field(row: TreeNode | undefined, field: number): Dimensions | undefined {
    const declared = this.#facts.fieldDimensions(typeOf(row), field)
    return declared ? [declared] : undefined
  }

  /** A FROM item has the columns of each of its functions in turn. */
  #functionColumn(entry: TreeNode, column: number, level: QueryLevel): Dimensions {
    let field = column
    for (const call of entry.list('functions')) {
      const count = call?.number('funccolcount') ?? 0
      const expression = call?.node('funcexpr')
      if (field <= count)
        return this.#field(expression, field) ?? (count === 1 ? this.#expression(expression, level) : [])
      field -= count
    }
    return []
  }

  #subLink(node: TreeNode, level: QueryLevel): Dimensions {
    const query = node.node('subselect')
    const inner = this.#column(query, level, 1)
    if (node.number('subLinkType') !== SubLink.array) return inner
    return this.#givesArrays(query) ? oneMore(inner) : [1]
  }

  #givesArrays(query: TreeNode | undefined): boolean {
    const first = query?.list('targetList')[0]?.node('expr')
    if (first?.type !== 'SUBLINK') return this.#facts.isArray(typeOf(first))
    const kind = first.number('subLinkType')
    return kind === SubLink.array || (kind === SubLink.scalar && this.#givesArrays(first.node('subselect')))
  }

  #entryColumn(index: number, column: number, level: QueryLevel): Dimensions {
    const entry = level.rangeTable[index - 1]
    if (!entry || column < 1) return []
    switch (entry.number('rtekind')) {
      case Entry.relation: {
        const declared = this.#facts.declaredDimensions(entry.number('relid'), column)
        if (declared > 0) return [declared]
        return this.#column(this.#facts.definitionOf(entry.number('relid')), undefined, column)
      }
      case Entry.subquery:
        return this.#column(entry.node('subquery'), level, column)
      case Entry.cte: {
        const cte = level.cteOf(entry)
        return this.#column(cte?.query, cte?.owner, column)
      }
      case Entry.join:
        return this.#expression(entry.list('joinaliasvars')[column - 1], level)
      case Entry.group:
        return this.#expression(entry.list('groupexprs')[column - 1], level)
      case Entry.values:
        return either(entry.rows('values_lists').map((row) => this.#expression(row[column - 1], level)))
      case Entry.function:
        return this.#functionColumn(entry, column, level)
      default:
        return []
    }
  }
}
