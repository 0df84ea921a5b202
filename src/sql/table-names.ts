// Where a statement names tables, as far as its words tell.
import { syntaxWords } from './known-words.js'
import { nameOf, type Token, wordOf } from './lexer.js'

const words = (list: string) => new Set(list.split(' '))

const COMMANDS = words('with select insert update delete merge values table copy truncate')
/** After one of these, a comma no longer leads to a table. */
const AFTER_TABLE_LIST = words('select where group having window order limit offset fetch for returning set')

/** The inside of a pair of brackets, or the statement around them all. */
interface Level {
  command: string
  inTableList: boolean
}

/** The tables that a statement reads or writes, without its WITH queries. One may come several times. */
export function tablesNamedIn(statement: readonly Token[]): string[] {
  const tables: string[] = []
  const withQueries = new Set<string>()
  const outer: Level[] = []
  let level: Level = { command: '', inTableList: false }
  let tableFollows = false

  for (const [index, token] of statement.entries()) {
    const previous = statement[index - 1]
    const atTable: boolean = tableFollows
    tableFollows = false
    if (token.text === '(' || token.text === '[') {
      outer.push(level)
      level = { command: '', inTableList: false }
      tableFollows = atTable
    } else if (token.text === ')' || token.text === ']') level = outer.pop() ?? level
    else if (token.text === ',') tableFollows = level.inTableList
    else if (
      level.command === 'with' &&
      (previous?.text === ',' || /^(with|recursive)$/.test(wordOf(previous)))
    ) {
      withQueries.add(nameOf(token))
    } else if (previous?.text !== '.' && wordOf(previous) !== 'as') {
      if (atTable) tables.push(tableAt(statement, index, !/^(into|copy)$/.test(wordOf(previous))))
      const word = wordOf(token)
      const startsCommand = COMMANDS.has(word) && (level.command === '' || level.command === 'with')
      if (startsCommand || word === 'select') level.command = word
      const startsList = startsTableList(statement, index, level.command)
      level.inTableList = startsList || (level.inTableList && !AFTER_TABLE_LIST.has(word))
      tableFollows =
        startsList || /^(join|into|table)$/.test(word) || (startsCommand && /^(update|copy)$/.test(word))
    }
  }
  return tables.filter((table) => table && !withQueries.has(table))
}

/** FROM and USING also stand in `extract(day from …)`, `is distinct from`, `copy … from` and `join … using (…)`. */
function startsTableList(statement: readonly Token[], index: number, command: string): boolean {
  const word = wordOf(statement[index])
  if (word === 'truncate') return index === 0
  if (word === 'using') return /^(delete|merge)$/.test(command) && statement[index + 1]?.text !== '('
  if (word !== 'from' || !/^(select|update|delete)$/.test(command)) return false
  return wordOf(statement[index - 1]) !== 'distinct'
}

/** The name that starts at `start`, as `table` or `schema.table`. Empty where something else stands. */
export function tableAt(statement: readonly Token[], start: number, mayBeCall: boolean): string {
  let index = start
  while (['only', 'table'].includes(wordOf(statement[index]))) index++
  if (syntaxWords.has(wordOf(statement[index]))) return ''
  const parts = [nameOf(statement[index])]
  for (; statement[index + 1]?.text === '.'; index += 2) parts.push(nameOf(statement[index + 2]))
  const next = statement[index + 1]
  return parts.includes('') || (mayBeCall && (next?.text === '(' || wordOf(next) === 'from'))
    ? ''
    : parts.join('.')
}
