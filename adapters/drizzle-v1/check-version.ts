import { checkVersion } from '../drizzle-shared/version.js'

checkVersion('drizzle-v1')
