import { fork } from 'node:child_process'
import { once } from 'node:events'

const STALLED_MS = 300_000

/** A process that runs the exported functions of a module of this folder, and of profile.js, on request. */
export class Worker {
  #child
  #exited

  static async start(module, execPath, execArgv = []) {
    const worker = new Worker(
      fork(new URL('worker-main.js', import.meta.url), [module], { execPath, execArgv }),
    )
    await worker.#reply()
    return worker
  }

  constructor(child) {
    this.#child = child
    this.#exited = once(child, 'exit')
  }

  call(name, ...args) {
    // A process that has died is reported by its exit.
    this.#child.send({ name, args }, () => {})
    return this.#reply()
  }

  async stop() {
    this.#child.kill('SIGKILL')
    await this.#exited
  }

  async #reply() {
    const watchdog = setTimeout(() => this.#child.kill('SIGKILL'), STALLED_MS)
    const died = this.#exited.then(([code, signal]) => {
      throw new Error(`its process ended with ${signal ?? `status ${code}`}`)
    })
    try {
      const [{ value }] = await Promise.race([once(this.#child, 'message'), died])
      return value
    } finally {
      clearTimeout(watchdog)
    }
  }
}
