import { buildersSuite } from '../drizzle-shared/builders-suite.js'
import { version } from './version.js'

await buildersSuite(version)
