import { expect, test } from 'vitest'
import { openWire } from '../../src/connect/open-wire.js'
import { resolveSettings } from '../../src/connect/settings.js'
import { writeQuery } from '../../src/protocol/query-writers.js'
import { sharedServer } from '../support/database.js'

test('a wire carries a query and closes after Terminate', async () => {
  const wire = await openWire(resolveSettings(sharedServer.url, {}))
  let codes = ''
  const closed = new Promise((resolve) => {
    wire.receive({ message: (code) => (codes += String.fromCharCode(code)), closed: resolve })
  })
  writeQuery(wire.writer, 'select 1')
  wire.flush()
  wire.end()
  expect(await closed).toBeUndefined()
  expect(codes).toBe('TDCZ')
})
