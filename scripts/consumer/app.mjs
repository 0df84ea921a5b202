import * as orm from 'drizzle-orm'
import * as pgCore from 'drizzle-orm/pg-core'
import * as kysely from 'kysely'
import * as pgloom from 'pgloom'
import * as drizzleAdapter from 'pgloom/drizzle'
import * as kyselyAdapter from 'pgloom/kysely'
import * as otelAdapter from 'pgloom/otel'
import uses from './uses.cjs'

await uses({ pgloom, kyselyAdapter, drizzleAdapter, otelAdapter, kysely, orm, pgCore })
