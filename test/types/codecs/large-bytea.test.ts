import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { testConnection } from '../../support/handles.js'

const { url } = await testDatabase()

test.each(['hex', 'escape'])('a bytea that comes as %s text is whole at any length', async (output) => {
  const connection = await testConnection(url, { options: `-c bytea_output=${output}` })
  for (const length of [32_767, 32_768, 32_769, 65_536, 200_001]) {
    const bytes = Buffer.from(Array.from({ length }, (_, at) => at % 251))
    const { value } = await connection.queryOne('select $1::bytea as value', [bytes], { prepare: false })
    expect(value.equals(bytes)).toBe(true)
  }
})
