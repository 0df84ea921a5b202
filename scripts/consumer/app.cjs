require('./uses.cjs')({
  pgloom: require('pgloom'),
  kyselyAdapter: require('pgloom/kysely'),
  drizzleAdapter: require('pgloom/drizzle'),
  otelAdapter: require('pgloom/otel'),
  kysely: require('kysely'),
  orm: require('drizzle-orm'),
  pgCore: require('drizzle-orm/pg-core'),
})
