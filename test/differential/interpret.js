// Runs a program on a driver, and notes the outcome of each call.
import { setTimeout as sleep } from 'node:timers/promises'
import { copyOf, spoil } from './arguments.js'

/** A change that the session cannot see has a second in which to count. */
const UNSEEN_CHANGE_MS = 1100

const thrown = () => Object.assign(new Error('thrown by the callback'), { code: 'THROWN' })
const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort()
const summary = ({ command, rowCount, fields, rows }) => ({
  command,
  rowCount: rowCount ?? 0,
  fields: fields.map(({ name, dataTypeID }) => `${name} ${dataTypeID < 16_384 ? dataTypeID : 'own type'}`),
  rows: sorted(rows),
})

function withArguments(step, call) {
  const args = copyOf(step.args)
  const result = call(args)
  if (step.spoils) spoil(args)
  return result
}

/** Each makes its call before it first awaits, and gives what is to be compared. */
const calls = {
  query: (db, step) => withArguments(step, (args) => db.query(step.text, args)).then(summary),
  script: async (db, { text }) => (await db.script(text)).map(summary),
  async batch(db, step) {
    const items = step.items.map(([text, args]) => [text, copyOf(args ?? [])])
    const results = db.batch(items)
    if (step.spoils) for (const [, args] of items) spoil(args)
    return (await results).map(summary)
  },
  async stream(db, step) {
    const rows = []
    for await (const row of withArguments(step, (args) => db.stream(step.text, args))) rows.push(row)
    return sorted(rows)
  },
}

export class Interpreter {
  /** `{ value }` or `{ error }` by the call's place in the program, such as `3.1#2` for a step's second run. */
  outcomes = new Map()
  #driver
  #otherClient
  #unawaited = []

  constructor(driver, otherClient) {
    this.#driver = driver
    this.#otherClient = otherClient
  }

  async run(db, steps) {
    await this.#steps(db, steps, '')
    await this.#settle()
  }

  async #settle() {
    while (this.#unawaited.length > 0) await this.#unawaited.shift()
  }

  /** With `undo`, or when a step fails that has `rethrow`, this throws as a transaction's callback would. */
  async #steps(db, steps, prefix, undo = false) {
    const savepoints = []
    const fail = async () => {
      // A rollback rightly cuts short a nested callback that is still running, at a point of its choosing.
      if (savepoints.length > 0) await Promise.all(savepoints)
      throw thrown()
    }
    for (const [index, step] of steps.entries()) {
      for (let run = 1; run <= (step.times ?? 1); run++) {
        const succeeded = this.#step(db, step, `${prefix}${index + 1}${step.times > 1 ? `#${run}` : ''}`)
        if (step.unawaited) this.#unawaited.push(succeeded)
        else if (!(await succeeded) && step.rethrow) await fail()
        if (step.unawaited && step.kind === 'transaction') savepoints.push(succeeded)
      }
    }
    if (undo) await fail()
  }

  async #note(place, promise) {
    const outcome = await promise.then(
      (value) => ({ value }),
      (error) => ({ error }),
    )
    this.outcomes.set(place, outcome)
    return !outcome.error
  }

  async #step(db, step, place) {
    const inside = (handle) => this.#steps(handle, step.steps, `${place}.`, step.undo)
    switch (step.kind) {
      case 'transaction':
        return this.#note(place, this.#transaction(db, step.way, inside))
      case 'block':
        await this.#note(`${place} (opening)`, calls.query(db, { text: step.open }))
        await inside(db)
        return this.#note(`${place} (closing)`, calls.query(db, { text: step.close }))
      case 'together':
        return Promise.all(step.steps.map((each, index) => this.#steps(db, [each], `${place}.${index + 1}/`)))
      case 'withConnection':
        return db.withConnection(async (connection) => {
          await inside(connection)
          await connection.query('reset session authorization; reset role; reset all; discard temp')
        })
      case 'withSettings':
        return inside(db.withSettings(step.settings))
      case 'prepareAll':
        // A text may be invalid just now. Either way, no later call may give anything else for it.
        return this.#driver.prepareAll(db, step.texts).catch(() => {})
      case 'otherClient':
        // Inside a transaction this comes right after an awaited call, and the transaction may be unawaited.
        if (!place.includes('.')) await this.#settle()
        return this.#note(place, calls.query(this.#otherClient, step))
      case 'unseen':
        await this.#step(db, step.step, place)
        return sleep(UNSEEN_CHANGE_MS)
      default:
        return this.#note(place, calls[step.kind](db, step))
    }
  }

  async #transaction(db, way, body) {
    // The oracle has one way to do both.
    if (way === 'callback' || !db.begin) return db.transaction(body)
    const tx = await db.begin()
    try {
      await body(tx)
      await tx.commit()
    } catch (error) {
      await tx.rollback()
      throw error
    }
  }
}
