import { ScratchServer } from '../../src/codegen/scratch-server.js'

/** PGLOOM_TEST_BINARIES names another PostgreSQL to test on: a folder with `bin/postgres`. */
const binaries = process.env.PGLOOM_TEST_BINARIES

/** A server of the test's own, to restart or reconfigure. The test calls `remove()`. */
export const startServer = (settings = {}) => ScratchServer.start({ binaries, settings })

/** The same, not yet started. */
export const createServer = (settings = {}) => ScratchServer.create({ binaries, settings })
