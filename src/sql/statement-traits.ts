import { type Token, tokenize, wordOf } from './lexer.js'
import { effectOf } from './statement-effect.js'
import { commandOf, splitStatements } from './statements.js'

/** What can be told of a query from its text alone. */
export interface StatementTraits {
  /** Empty statements do not count. */
  readonly statementCount: number
  /** One plain read: it cannot wait on a row or advisory lock, and neither reads nor changes session state. */
  readonly shareable: boolean
  /** One statement that would be shareable but for writing or locking rows. */
  readonly plainWrite: boolean
  /** One SELECT, INSERT, UPDATE, DELETE, MERGE, WITH, VALUES or TABLE. */
  readonly preparable: boolean
  /** Some statement starts or ends a transaction or a savepoint. */
  readonly transactionControl: boolean
  /** Run outside a transaction, the text would leave one open. */
  readonly opensTransaction: boolean
  /** A string may say `now`, `today` or the like, which the server turns into a time once, at Parse. */
  readonly readsClockAtParse: boolean
  /** Some statement may change a setting: SET, RESET, DISCARD, DO, or a call of `set_config`. */
  readonly setsParameter: boolean
  /** Some statement is COPY FROM STDIN or COPY TO STDOUT. The first such decides. */
  readonly copy: 'in' | 'out' | undefined
}

const PREPARABLE = new Set(['select', 'insert', 'update', 'delete', 'merge', 'with', 'values', 'table'])

const SETTERS = new Set(['set', 'reset', 'discard', 'do'])
const CLOCK_WORD = /(?<![a-z])(now|today|tomorrow|yesterday)(?![a-z])/i

/** Takes linear time and never throws. It keeps no cache: callers remember the answer with the text. */
export function analyze(sql: string): StatementTraits {
  let first: Token[] = []
  let statementCount = 0
  let transactionControl = false
  let opensTransaction = false
  let readsClockAtParse = false
  let setsParameter = false
  let copy: StatementTraits['copy']
  for (const statement of splitStatements(tokenize(sql))) {
    if (statementCount++ === 0) first = statement
    const step = transactionStep(statement)
    if (step) transactionControl = true
    if (step && step !== 'stay') opensTransaction = step === 'open'
    copy ??= copyDirection(statement)
    readsClockAtParse ||= statement.some(({ kind, text }) => kind === 'string' && CLOCK_WORD.test(text))
    setsParameter ||= SETTERS.has(wordOf(statement[0])) || statement.some(isSetConfig)
  }
  const preparable = statementCount === 1 && PREPARABLE.has(commandOf(first))
  const effect = preparable ? effectOf(first) : 'unknown'
  return {
    statementCount,
    shareable: effect === 'read',
    plainWrite: effect === 'write',
    preparable,
    transactionControl,
    opensTransaction,
    readsClockAtParse,
    setsParameter,
    copy,
  }
}

const isSetConfig = (token: Token) => wordOf(token) === 'set_config' || token.text === '"set_config"'

function transactionStep(statement: readonly Token[]): 'open' | 'close' | 'stay' | undefined {
  switch (wordOf(statement[0])) {
    case 'begin':
    case 'start':
      return 'open'
    case 'savepoint':
    case 'release':
      return 'stay'
    case 'prepare':
      return wordOf(statement[1]) === 'transaction' && statement[2]?.kind === 'string' ? 'close' : undefined
    case 'commit':
    case 'end':
    case 'rollback':
    case 'abort': {
      const words = statement.slice(1, 5).map(wordOf)
      const chains = words.includes('chain') && !words.includes('no')
      return chains || words.includes('to') || words[0] === 'prepared' ? 'stay' : 'close'
    }
    default:
      return undefined
  }
}

function copyDirection(statement: readonly Token[]): StatementTraits['copy'] {
  if (wordOf(statement[0]) !== 'copy') return undefined
  let depth = 0
  for (const [index, token] of statement.entries()) {
    if (token.text === '(') depth++
    if (token.text === ')') depth--
    const word = depth === 0 && statement[index - 1]?.text !== '.' ? wordOf(token) : ''
    if (word !== 'from' && word !== 'to') continue
    // The server takes either word for "the client", whichever the direction.
    if (!['stdin', 'stdout'].includes(wordOf(statement[index + 1]))) return undefined
    return word === 'from' ? 'in' : 'out'
  }
  return undefined
}
