import { rewriteQuery } from 'pgloom'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../support/database.js'
import { heat, messageLog, stopClock, testPool, times, untilWaiting } from '../support/handles.js'
import { startProxy } from '../support/proxy.js'

const { url, admin, name: database } = await testDatabase()
const role = `${database}_member`
await admin(`create role ${role}; create table doc (tenant text default current_setting('app.tenant'), title text);
  insert into doc values ('a', 'of a'), ('b', 'of b'); grant all on doc to ${role};
  alter table doc enable row level security; create policy mine on doc using (tenant = current_setting('app.tenant'));
  create table note (text text); create schema other create table note (text int);
  create procedure who(inout text) language sql as 'select string_agg(title, '','') from doc';
  create procedure commits() language plpgsql as 'begin commit; end'`)

const READ = 'select title from doc'
const as = (pool, tenant) => pool.withSettings({ role, 'app.tenant': tenant })
const titles = ({ rows }) => rows.map(({ title }) => title).join()
const collect = async (rows) => {
  const all = []
  for await (const row of rows) all.push(row)
  return all
}
const plainTransaction = (db, texts) =>
  db.withConnection(async (connection) => {
    for (const text of texts) await connection.query(text)
    return titles(await connection.query(READ))
  })

const ways = {
  'a query': async (db) => titles(await db.query(READ)),
  'a query that is described first': async (db) =>
    titles(await db.query(`${READ} where title <> all($1)`, [['']])),
  'a script': async (db) => titles((await db.script(`select 1; ${READ}`))[1]),
  'a CALL': async (db) => Object.values(await db.queryOne("call who('')"))[0],
  'a batch': async (db) => titles((await db.batch(['show role', READ]))[1]),
  'a stream': async (db) => titles({ rows: await collect(db.stream(READ)) }),
  'a COPY': async (db) => String(await collect(db.copyOut(`copy (${READ}) to stdout`))).trim(),
  'a transaction': (db) =>
    db.transaction((tx) => tx.query('select 1').then(() => tx.query(READ))).then(titles),
  'a transaction whose first savepoint is rolled back': (db) =>
    db
      .transaction((tx) => tx.transaction((inner) => inner.query('select 1 / 0')).catch(() => tx.query(READ)))
      .then(titles),
  'a lease': (db) => {
    const lease = db.lease()
    return lease
      .query('select 1')
      .then(() => lease.query(READ))
      .then(titles)
      .finally(() => lease.release())
  },
  'an acquired connection': (db) => plainTransaction(db, []),
  'a plain transaction': (db) =>
    plainTransaction(db, ['begin', 'set transaction isolation level serializable']),
  'a plain savepoint': (db) => plainTransaction(db, ['begin', 'savepoint s', 'select 1', 'rollback to s']),
  'a chained commit': (db) => plainTransaction(db, ['begin', 'select 1', 'commit and chain']),
  'a chained rollback': (db) => plainTransaction(db, ['begin', 'select 1', 'rollback and chain']),
  'a lent Frontend': (db) =>
    db.withFrontend(async (frontend) => {
      frontend.send({ type: 'Query', sql: READ })
      await frontend.flush()
      const values = []
      for await (const message of frontend) {
        if (message.type === 'DataRow') values.push(...message.values)
        if (message.type === 'ReadyForQuery') return values.join()
      }
    }),
}

describe.each([{}, { pooler: true }])('with the options %o', (options) => {
  test.each(Object.entries(ways))(
    '%s sees its tenant alone, and leaves nothing on the connection',
    async (_, run) => {
      const pool = testPool(url, { max: 1, ...options })
      await heat(async () =>
        expect([await run(as(pool, 'a')), await run(as(pool, 'b'))]).toEqual(['of a', 'of b']),
      )
      const left = await pool.queryOne("select current_user::text, current_setting('app.tenant') as tenant")
      expect(left).toEqual({ current_user: 'postgres', tenant: '' })
    },
  )
})

test("tenants' reads share a connection, in one round trip for them all", async () => {
  stopClock()
  const proxy = await startProxy(url)
  const pool = testPool(proxy.url, { max: 1 })
  const readAll = () =>
    times(40, (n) =>
      as(pool, 'ab'[n % 2])
        .query(READ)
        .then(titles),
    )
  await heat(readAll)
  proxy.links[0].sent.length = 0
  expect(await readAll()).toEqual(Array.from({ length: 40 }, (_, n) => `of ${'ab'[n % 2]}`))
  expect(proxy.links[0].sent).toHaveLength(1)
})

test('one text is cached apart for each search path', async () => {
  stopClock()
  const { wireTrace, sent } = messageLog()
  const pool = testPool(url, { max: 1, wireTrace })
  const store = (db) => db.queryOne('insert into note values ($1) returning text', ['007'])
  const both = async () => [await store(pool), await store(pool.withSettings({ search_path: 'other' }))]
  await heat(both)
  sent()
  expect(await both()).toEqual([{ text: '007' }, { text: 7 }])
  expect(sent()).not.toContain('Parse')
})

test('copyFrom and describe run under the settings', async () => {
  const other = testPool(url).withSettings({ search_path: 'other' })
  await other.copyFrom('note', ['text'], [[41]])
  expect(await admin('select from other.note where text = 41')).toHaveLength(1)
  expect((await other.describe('select text from note')).fields[0].typeName).toBe('int4')
})

test("a rewriter's context has the call's signal, and describes on the call's own handle", async () => {
  const { signal } = new AbortController()
  const typeOfNote = {
    async [rewriteQuery](context) {
      const { fields } = await context.describe('select text from note')
      return {
        sql: 'select $1::text as type, $2::bool as signal',
        args: [fields[0].typeName, context.signal === signal],
      }
    },
  }
  const other = testPool(url, { max: 1 }).withSettings({ search_path: 'other' })
  const expected = { type: 'int4', signal: true }
  expect(await other.queryOne(typeOfNote, { signal })).toEqual(expected)
  expect(await other.transaction((tx) => tx.queryOne(typeOfNote, { signal }))).toEqual(expected)
})

test('handles nest, and the inner one wins', async () => {
  const outer = as(testPool(url), 'a')
  expect(titles(await outer.withSettings({ 'App.Tenant': 'b' }).query(READ))).toBe('of b')
  expect(titles(await outer.query(READ))).toBe('of a')
})

test('names and values stay text', async () => {
  const value = "'); drop table doc; -- \\ $1"
  const pool = testPool(url)
  const { v } = await pool.withSettings({ 'app.v': value }).queryOne("select current_setting('app.v') as v")
  expect(v).toBe(value)
  await expect(pool.withSettings({ [value]: 1 }).query('select 1')).rejects.toMatchObject({
    code: expect.stringMatching(/^42/),
  })
})

test.each([
  ['a query', (db, text) => db.query(text)],
  ['a script', (db, text) => db.script(text)],
  ['a batch', (db, text) => db.batch([text])],
  ['a stream', (db, text) => collect(db.stream(text))],
  [
    'a transaction',
    (db, text) => db.transaction((tx) => Promise.allSettled([tx.query(text), tx.query(text)])),
  ],
])('%s does not run if a setting fails', async (_, run) => {
  const pool = testPool(url, { max: 1 })
  const insert = "insert into note values ('unset')"
  await heat(() => expect(run(pool.withSettings({ role: 'nobody' }), insert)).rejects.toThrow('"nobody"'))
  expect(await admin("select from note where text = 'unset'")).toEqual([])
  expect(titles(await as(pool, 'a').query(READ))).toBe('of a')
})

test('nothing can commit part-way and go on without the settings', async () => {
  const mine = as(testPool(url), 'a')
  await expect(mine.query('call commits()')).rejects.toMatchObject({ code: '2D000' })
  await expect(mine.script(`commit; ${READ}`)).rejects.toMatchObject({ code: 'INVALID_QUERY' })
})

test.each([
  null,
  [],
  { 'app.a': undefined },
  { 'app.a': null },
  { 'app.a': {} },
  { 'app.a': 'secret\0' },
  { client_encoding: 'latin1' },
])('the settings %o are refused at once', (settings) => {
  const refusal = { code: 'INVALID_OPTION', message: expect.not.stringContaining('secret') }
  expect(() => testPool(url).withSettings(settings)).toThrow(expect.objectContaining(refusal))
})

test('a statement parsed after a transaction has dropped its role is not cached for that role', async () => {
  stopClock()
  await admin('create schema hidden create table secret (v int); grant select on hidden.secret to public')
  const mine = as(testPool(url, { max: 1 }), 'a')
  const peek = (db) => db.query('select v from hidden.secret')
  await mine.transaction((tx) => tx.query('set local role none').then(() => heat(() => peek(tx))))
  await expect(peek(mine)).rejects.toMatchObject({ code: '42501' })
})

test("a transaction that begins with LOCK sees what the lock's holder commits", async () => {
  await admin('create schema "A, b" create table ledger (v int)')
  const pool = testPool(url)
  const holder = await pool.begin()
  await holder.query('insert into "A, b".ledger values (1)')
  const read = (tx) =>
    tx
      .query('lock ledger')
      .then(() => tx.queryOne("select count(*)::int, current_setting('app.a') as a from ledger"))
  const seen = pool
    .withSettings({ search_path: '"A, b", PUBLIC', 'app.a': 1 })
    .transaction(read, { isolation: 'repeatable read' })
  await untilWaiting(admin, 'Lock')
  await holder.commit()
  expect(await seen).toEqual({ count: 1, a: '1' })
})
