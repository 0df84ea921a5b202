import { SubLink } from './expression-values.js'
import type { TreeNode } from './node-tree.js'

const IS_NOT_NULL = 1
const BooleanTest = { isTrue: 0, isFalse: 2, isNotUnknown: 5 } as const

/** Whether a function gives null whenever an argument is null. */
type IsStrict = (functionOid: number) => boolean

/** The columns of the condition's own query, as `entry column`, that are not null in any row that passes it. */
export function filteredColumns(condition: TreeNode | undefined, isStrict: IsStrict): string[] {
  const of = (part: TreeNode | undefined) => filteredColumns(part, isStrict)
  const nulling = (part: TreeNode | undefined) => nullingColumns(part, isStrict)
  switch (condition?.type) {
    case 'BOOL': {
      const operator = condition.text('boolop')
      if (operator === 'not') return nulling(condition)
      const parts = condition.list('args').map(of)
      return parts
        .flat()
        .filter((column) => operator === 'and' || parts.every((part) => part.includes(column)))
    }
    case 'NULLTEST':
      return condition.number('nulltesttype') === IS_NOT_NULL ? nulling(condition.node('arg')) : []
    case 'BOOLEANTEST':
      return Object.values<number>(BooleanTest).includes(condition.number('booltesttype'))
        ? nulling(condition.node('arg'))
        : []
    // ALL of nothing is true even of a null, so only ANY counts.
    case 'SCALARARRAYOP':
      return condition.has('useOr') && isStrict(condition.number('opfuncid'))
        ? condition.list('args').flatMap(nulling)
        : []
    case 'SUBLINK':
      return condition.number('subLinkType') === SubLink.any ? of(condition.node('testexpr')) : []
    default:
      return nulling(condition)
  }
}

/** The columns of which any one, being null, makes the expression null. */
function nullingColumns(node: TreeNode | undefined, isStrict: IsStrict): string[] {
  const of = (part: TreeNode | undefined) => nullingColumns(part, isStrict)
  switch (node?.type) {
    case 'VAR':
      return node.number('varlevelsup') === 0 ? [`${node.number('varno')} ${node.number('varattno')}`] : []
    case 'RELABELTYPE':
    case 'COLLATE':
      return of(node.node('arg'))
    case 'BOOL':
      return node.text('boolop') === 'not' ? node.list('args').flatMap(of) : []
    case 'OP':
    case 'FUNC':
      return isStrict(node.number(node.type === 'OP' ? 'opfuncid' : 'funcid'))
        ? node.list('args').flatMap(of)
        : []
    default:
      return []
  }
}
