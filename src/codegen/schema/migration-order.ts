// Which files each migration tool runs, and in what order.
import { existsSync, readFileSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { Diagnostic } from '../files/diagnostic.js'
import { numbersByValue } from '../files/input-files.js'
import type { SourceFile } from '../files/source-file.js'
import { upSection } from './migration-sections.js'

/** Files of one series run in the order of their keys, as text. */
interface Position {
  readonly series: string
  readonly key: string
}

/** A convention gives a file's position, says that its tool skips the file, or does not know it. */
type Convention = (file: SourceFile, all: readonly SourceFile[]) => Position | 'skip' | undefined

const FLYWAY = /^(V|B(?=.*__))(\d[\d._]*?)(?:__.*)?\.sql$/
const FLYWAY_CALLBACK = /^((?:before|after)[A-Z][A-Za-z]*|createSchema)(?:__.*)?\.sql$/
/** The callbacks of a migration that succeeds, each of which runs once here, around the versioned files. */
const FLYWAY_STAGES = [
  'beforeMigrate',
  'beforeEachMigrate',
  'V',
  'beforeRepeatables',
  'R',
  'afterEachMigrate',
  'afterMigrate',
]

/** Whether the file's name says that it undoes a migration. */
export function isDownFile(path: string): boolean {
  const name = basename(path)
  if (/(?:^|\.)down\.sql$|\.undo\./i.test(name) || /^U\d[\d._]*__/.test(name)) return true
  // `scale_down.sql` is a name like any other, unless `scale_up.sql` is beside it with the same number.
  return /^\d.*[-_]down\.sql$/.test(name) && existsSync(path.replace(/down\.sql$/, 'up.sql'))
}

export function isSupabaseMigration(path: string): boolean {
  const folder = dirname(resolve(path))
  return basename(folder) === 'migrations' && basename(dirname(folder)) === 'supabase'
}

/** The files that run, in order. One that no tool claims keeps its place. */
export function migrationOrder(files: readonly SourceFile[]): SourceFile[] {
  const placed = files.flatMap((file) => {
    let position: ReturnType<Convention> = isDownFile(file.path) ? 'skip' : undefined
    for (const convention of [drizzleJournal, flyway, folderEach, supabase, numbered]) {
      position ??= convention(file, files)
    }
    return position === 'skip' ? [] : [{ file, ...position }]
  })
  const sorted = placed.toSorted(({ key: a = '' }, { key: b = '' }) => (a < b ? -1 : Number(a > b)))
  return placed.map(({ file, series }) => {
    if (series === undefined) return file
    return sorted.splice(
      sorted.findIndex((each) => each.series === series),
      1,
    )[0]!.file
  })
}

/** drizzle-kit 0.x runs what its journal lists. */
const drizzleJournal: Convention = ({ path }) => {
  const journal = join(dirname(path), 'meta', '_journal.json')
  if (!existsSync(journal)) return undefined
  let tags: string[]
  try {
    tags = JSON.parse(readFileSync(journal, 'utf8').trim()).entries.map((entry: { tag: string }) => entry.tag)
  } catch (error) {
    throw new Diagnostic(`cannot read drizzle-kit's journal ${journal}: ${(error as Error).message}`)
  }
  const index = tags.indexOf(basename(path, '.sql'))
  return index < 0 ? 'skip' : { series: resolve(journal), key: numbersByValue(String(index)) }
}

/** Flyway orders by version across folders, and starts from the latest baseline. */
const flyway: Convention = ({ path }, all) => {
  const name = basename(path)
  const at = (stage: string, key: string) => ({ series: 'flyway', key: FLYWAY_STAGES.indexOf(stage) + key })
  if (name.startsWith('R__')) return at('R', name.slice(0, -'.sql'.length).replaceAll('_', ' '))
  const callback = FLYWAY_CALLBACK.exec(name)?.[1]
  if (callback && all.some((file) => flywayVersion(file.path))) {
    return FLYWAY_STAGES.includes(callback) ? at(callback, name) : 'skip'
  }
  const own = flywayVersion(path)
  if (!own) return undefined
  const baselines = all.map((file) => flywayVersion(file.path)).filter((version) => version?.isBaseline)
  const isReplaced = baselines.some((each) => (own.isBaseline ? own.key < each!.key : own.key <= each!.key))
  return isReplaced ? 'skip' : at('V', own.key)
}

function flywayVersion(path: string): { key: string; isBaseline: boolean } | undefined {
  const match = FLYWAY.exec(basename(path))
  if (!match) return undefined
  const key = numbersByValue(match[2]!.replaceAll('_', '.').replace(/(?:\.0+)+$/, ''))
  return { key, isBaseline: match[1] === 'B' }
}

/** Prisma, drizzle-kit 1 and Diesel have a folder for each migration, and compare the folders' names as text. */
const folderEach: Convention = ({ path }) => {
  const folder = dirname(resolve(path))
  const series = dirname(folder)
  if (basename(path) === 'migration.sql') return { series, key: basename(folder) }
  if (basename(path) !== 'up.sql') return undefined
  return { series, key: basename(folder).split('_')[0]!.replaceAll('-', '') }
}

/** Supabase compares names as text, and passes over a file without a version. */
const supabase: Convention = ({ path }) => {
  if (!isSupabaseMigration(path)) return undefined
  return /^\d/.test(basename(path)) ? { series: dirname(resolve(path)), key: basename(path) } : 'skip'
}

/** dbmate compares names as text. goose, golang-migrate, sql-migrate, tern, node-pg-migrate and Postgrator go by number. */
const numbered: Convention = ({ path, text }) => {
  const name = basename(path)
  const series = dirname(resolve(path))
  if (!/^\d/.test(name)) return undefined
  if (/\.up\.sql$|^\d+\.do\./i.test(name)) return { series, key: numbersByValue(name) }
  const { tool } = upSection(text)
  if (tool === 'dbmate') return { series, key: name }
  return tool && { series, key: numbersByValue(tool === 'node-pg-migrate' ? inEpochTime(name) : name) }
}

/** node-pg-migrate's prefix is either milliseconds since 1970, or the 17 digits of a time in UTC. */
function inEpochTime(name: string): string {
  return name.replace(/^\d{17}(?!\d)/, (digits) =>
    String(Date.parse(digits.replace(/(....)(..)(..)(..)(..)(..)(...)/, '$1-$2-$3T$4:$5:$6.$7Z'))),
  )
}
