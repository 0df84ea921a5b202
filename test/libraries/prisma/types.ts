import { PrismaClient } from '@prisma/client'
import { PrismaPgloom } from '../../../dist/adapters/prisma/index.js'
import { createPool } from '../../../dist/src/index.js'

export const prisma = new PrismaClient({ adapter: new PrismaPgloom(createPool(), { schema: 'app' }) })

// @ts-expect-error: a URL is no pool
new PrismaPgloom('postgres://')
