import { adoptBuilders } from './builders.js'
import './row-types.js'

export type { PgloomDialectConfig } from './config.js'
export { PgloomDialect } from './dialect.js'

adoptBuilders()
