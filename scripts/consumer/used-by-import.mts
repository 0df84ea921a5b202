// Compiled, not run: what CommonJS made has the types that an ES module expects.
import type { Pool } from 'pgloom'
import { drizzle } from 'pgloom/drizzle'
import { pool, query } from './made-by-require.cjs'

const same: Pool = pool
export const row: { one: number } = await same.queryOne(query)
export const db = drizzle({ client: pool })
