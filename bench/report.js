// Markdown for contests, each `{ workload, results }`, and for the lines of the scale cases.
import { figure, times } from './figures.js'
import { entrants } from './workloads.js'

/** The rival with the highest rate, if any ran. */
export const bestRival = (results) => results.filter(({ rival }) => rival).sort((a, b) => b.rate - a.rate)[0]

const isOurs = ({ module, rival }) => module === 'pgloom' && !rival
const verdict = (met) => (met ? 'met' : '**missed**')

/** Columns after the first `textColumns` are numbers, aligned to the right. */
function table(textColumns, header, rows) {
  const widths = header.map((_, column) => Math.max(3, ...[header, ...rows].map((row) => row[column].length)))
  const pad = (cell, column) => cell[column < textColumns ? 'padEnd' : 'padStart'](widths[column])
  const rule = widths.map((width, column) => (column < textColumns ? '-' : ':').padStart(width, '-'))
  return [header, rule, ...rows].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n')
}

function targets(workload, result, best) {
  if (!best || !isOurs(result)) return ['', '']
  const { target, cpuTarget } = workload
  return [
    target ? `${times(target)} ${verdict(result.rate / best.rate >= target)}` : '',
    `${(result.cpu / best.cpu).toFixed(2)}×${cpuTarget ? ` ${verdict(result.cpu <= best.cpu)}` : ''}`,
  ]
}

/** A row for each workload: everyone's rate, and pgloom against its targets. */
export function summaryTable(contests) {
  const names = Object.keys(entrants).filter((name) =>
    contests.some(({ results }) => results.some((result) => result.name === name)),
  )
  const rows = contests.map(({ workload, results }) => {
    const best = bestRival(results)
    const ours = results.find(isOurs)
    const rates = names.map((name) => results.find((result) => result.name === name))
    return [
      workload.title,
      ...rates.map((result) => (result ? figure(result.rate) : '')),
      ...(best && ours ? [times(ours.rate / best.rate), ...targets(workload, ours, best)] : ['', '', '']),
    ]
  })
  const header = ['operations a second', ...names.map((name) => entrants[name].label)]
  return table(1, [...header, 'of best rival', 'target', "CPU, of that rival's"], rows)
}

/** A row for each entrant of each workload. */
export function detailTable(contests) {
  const rows = contests.flatMap(({ workload, results }) => {
    const best = bestRival(results)
    return results.map((result, index) => [
      index === 0 ? workload.title : '',
      result.label,
      figure(result.rate),
      `${Math.round(result.spread * 100)}%`,
      ...[result.cpu, result.p99, result.peak].map(figure),
      best ? times(result.rate / best.rate) : '',
      targets(workload, result, best)[0],
    ])
  })
  const measures = ['rate /s', 'spread', 'CPU µs/op', 'p99 ms', 'peak MB', 'of best rival', 'target']
  return table(2, ['workload', 'entrant', ...measures], rows)
}

export const scaleTable = (lines) =>
  table(
    3,
    ['case', 'measured', 'target'],
    lines.map(({ title, measured, target, met }) => [
      title,
      measured,
      target ? `${target}: ${verdict(met)}` : '',
    ]),
  )

/** Puts `text` between `<!-- bench:name -->` and `<!-- /bench:name -->`. */
export function replaceRegion(page, name, text) {
  const region = new RegExp(`(<!-- bench:${name} -->).*?(<!-- /bench:${name} -->)`, 's')
  if (!region.test(page)) throw new Error(`the page has no region named ${name}`)
  return page.replace(region, (_, opening, closing) => `${opening}\n\n${text}\n\n${closing}`)
}
