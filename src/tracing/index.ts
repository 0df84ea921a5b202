export type { PoolStats, ServerInfo, Tracer } from './tracer.js'
