import { createPool, sql } from 'pgloom'

export const pool = createPool()
export const query = sql<{ one: number }>`select 1 as one`
