import fc from 'fast-check'
import real from 'pg'
import { DatabaseError } from 'pgloom'
import standIn from 'pgloom/pg'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { failureOf } from '../../support/handles.js'
import { messageOf, oracle, plain } from './oracle.js'

const { same, ours, admin } = await oracle()
await admin(`create type mood as enum ('sad', 'glad'); create type pair as (a int, b text);
  create domain positive as int check (value > 0); create table book (id int primary key, title text)`)

/** Enough runs for a statement to become cached. */
async function repeatedly(run) {
  const outcomes = []
  for (let count = 0; count < 4; count++) outcomes.push(await run())
  return outcomes
}

function inTimeZone(zone) {
  vi.stubEnv('TZ', zone)
  onTestFinished(() => void vi.unstubAllEnvs())
}

describe.each(['client', 'pool'])('on a %s', (kind) => {
  const on = (scenario, config?) => same(async (make) => scenario(await make[kind](config), make.pg))

  test('each command has its count, or null, and its fields', async () => {
    const results = await on(async (db) => {
      const all = []
      for (const text of [
        'create table note (id int, body varchar(9))',
        "insert into note values (1, 'a'), (2, null) returning *",
        'update note set id = 3 where false',
        'select * from note order by id;',
        'select',
        'create table copied as select * from note',
        'delete from note',
        'show integer_datetimes',
        'explain (costs off) select 1',
        'do $$ begin null; end $$',
        'drop table note, copied',
        '',
        '-- nothing; at all',
      ]) {
        all.push(plain(await db.query(text)))
      }
      return all
    })
    expect(results.map(({ rowCount }) => rowCount).slice(0, 4)).toEqual([null, 2, 0, 2])
  })

  test('several statements give an array, and a semicolon in a string does not', async () => {
    const [several, one] = await on(async (db) => [
      plain(await db.query("select 1 as a; begin; select 'x' as b, 2 as c; commit")),
      plain(await db.query("select 'a; b' as text")),
      plain(await db.query({ text: 'select 1; select 2, 3', rowMode: 'array' })),
      await messageOf(db.query({ text: 'select 1; select 2', queryMode: 'extended' })),
      await messageOf(db.query('select $1::int; select 2', [1])),
    ])
    expect(several.map(({ command }) => command)).toEqual(['SELECT', 'BEGIN', 'SELECT', 'COMMIT'])
    expect(one.rows).toEqual([{ text: 'a; b' }])
  })

  test("values of every kind come out as pg's, fresh or cached", async () => {
    inTimeZone('America/St_Johns')
    const literals =
      `true|32767::int2|-7::int4|9007199254740993::int8|1.1::float4|'NaN'::float8|1.50::numeric|26::oid
      |'é😀'::text|'a'::char(3)|'\\x00ff'::bytea|'2020-02-29'::date|'2020-06-01 01:02:03.456789'::timestamp
      |'2020-06-01 01:02:03+05'::timestamptz|'infinity'::timestamptz|'0044-03-15 BC'::date|'01:02'::time
      |'1 year 2 days 00:00:03.5'::interval|'{"a":[1]}'::json|'null'::jsonb|point(1,2)|'<(1,2),3>'::circle
      |'{1,NULL}'::int4[]|'{{a,"b c"},{"",NULL}}'::text[]|'{1.10}'::numeric[]|'{2020-01-01}'::date[]|'{t,f}'::bool[]
      |'glad'::mood|'{sad}'::mood[]|(1,'x y')::pair|5::positive|int4range(1,3)|'::1'::inet|12::money|null::int4
      |'pg_class'::regclass|row(1,'a')|'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid`.split('|')
    const text = `select ${literals.map((literal, index) => `${literal} as c${index}`)} where $1`
    const [first] = await on((db) => repeatedly(async () => plain(await db.query(text, [true]))))
    expect(first.rows[0].c11).toEqual(new Date('2020-02-29T03:30:00Z'))
  })

  test('arguments of every kind reach the server as the same text', async () => {
    inTimeZone('Asia/Kathmandu')
    const date = new Date('2021-03-04T22:06:07.008Z')
    const values = [
      ...['', "it's", 'lone \ud800', 0, -0, 1e21, Number.NaN, 2n ** 70n, false, null, undefined, date],
      ...[new Date('-000050-01-01T00:00:00Z'), { a: [date] }, { toJSON() {} }, new Map(), Buffer.from('é')],
      ...[
        new Uint8Array([0, 65, 66]).subarray(1),
        [],
        [1, null, undefined],
        [['a"\\', 'NULL']],
        [date, { a: 1 }],
      ],
      ...[[Buffer.from([1, 2])], { toPostgres: (prepare) => prepare([1]) }, { toPostgres: () => date }],
    ]
    const text = `select ${values.map((_, index) => `$${index + 1}::text`)}`
    const [[row]] = await on((db) =>
      repeatedly(async () => (await db.query({ text, values, rowMode: 'array' })).rows),
    )
    expect(row[11]).toBe('2021-03-05T03:51:07.008+05:45')
  })

  test('a Buffer is the binary form, and a Date is local unless defaults say UTC', async () => {
    inTimeZone('Pacific/Auckland')
    const values = [Buffer.from([0, 1]), Buffer.from([0, 0, 1, 0]), new Date('2021-03-04T22:00:00Z')]
    const text = 'select $1::bytea as bytes, $2::int4 as number, $3::date::text as day'
    const [local, utc] = await on(async (db, pg) => {
      const local = await repeatedly(async () => (await db.query(text, values)).rows[0])
      pg.defaults.parseInputDatesAsUTC = true
      const utc = db.query(text, values).finally(() => (pg.defaults.parseInputDatesAsUTC = false))
      return [local, (await utc).rows[0]]
    })
    expect([local[3].day, utc.day, utc.number]).toEqual(['2021-03-05', '2021-03-04', 256])
  })

  test('columns may share a name, or have that of a property of every object', async () => {
    const text = `select 1 as a, '[2]'::json as a, 3 as b, '04' as b, '{"x":1}'::json as __proto__, 5 as constructor`
    const [entries] = await on(async (db) => [
      Object.entries((await db.query(text)).rows[0]),
      (await db.query({ text, rowMode: 'array' })).rows,
    ])
    expect(entries.slice(0, 3)).toEqual([
      ['a', [2]],
      ['b', '04'],
      ['__proto__', { x: 1 }],
    ])
  })

  test('parsers come from the query, else the config, else pg.types, as they are at the time', async () => {
    const tagged = (tag) => ({ getTypeParser: (oid) => (text) => `${tag} ${oid} ${text}` })
    const text = 'select 7::int8 as n'
    expect(
      await on(
        async (db) => [(await db.query(text)).rows, (await db.query({ text, types: tagged('query') })).rows],
        {
          types: tagged('config'),
        },
      ),
    ).toEqual([[{ n: 'config 20 7' }], [{ n: 'query 20 7' }]])
    const counts = await on(async (db, pg) => {
      const seen = await repeatedly(async () => (await db.query(text)).rows[0].n)
      pg.types.setTypeParser(pg.types.builtins.INT8, BigInt)
      seen.push((await db.query(text)).rows[0].n)
      for (const parseInt8 of [true, false]) {
        pg.defaults.parseInt8 = parseInt8
        seen.push((await db.query(text)).rows[0].n)
      }
      return seen
    })
    expect(counts.slice(3)).toEqual(['7', 7n, 7, '7'])
  })

  test('a name stands for one text, once that has run', async () => {
    const outcomes = await on(async (db) => [
      await messageOf(db.query({ name: 'double', text: 'selec' })),
      (await db.query({ name: 'double', text: 'select $1::int * 2 as n', values: [2] })).rows,
      (await db.query({ name: 'double' }, [4])).rows,
      await messageOf(db.query({ name: 'double', text: 'select 0' })),
    ])
    expect(outcomes[2]).toEqual([{ n: 8 }])
  })

  test('a config may be frozen, have getters, fetch in pages, type its parameters or ask for binary', async () => {
    class Tagged {
      get text() {
        return 'select $1::int as n'
      }
      get values() {
        return [1]
      }
    }
    const outcomes = await on(async (db, pg) => {
      const types = Object.assign([23], { getTypeParser: pg.types.getTypeParser })
      return plain([
        await db.query(Object.freeze(new Tagged())),
        await db.query({ text: 'select $1::int as n', values: [0] }, [2]),
        await db.query({ text: 'select generate_series(1, 5) as n', rows: 2 }),
        await db.query({ text: 'select $1 as n', values: [3], types }),
        await db.query({ text: 'select $1::int4 as n', values: [4], binary: true }),
      ])
    })
    expect(outcomes.map(({ rows }) => rows.at(-1).n)).toEqual([1, 2, 5, 3, 4])
  })

  test('a callback gets the result or the error, and query returns nothing', async () => {
    const outcomes = await on(async (db) => {
      const call = (...args) =>
        new Promise((resolve) => {
          const returned = db.query(...args, (error, result) =>
            resolve([returned, error?.code ?? error, result?.rows]),
          )
        })
      return [
        await call('select 1 as n'),
        await call('select $1::int as n', [2]),
        await call({ text: 'select 1/0' }),
      ]
    })
    expect(outcomes[2]).toEqual([undefined, '22012', undefined])
  })

  test("a server's error has pg's fields and class, and its stack names the caller", async () => {
    const outcome = await on(async function theCaller(db, pg) {
      try {
        await db.query("insert into book values ($1, 'é'), ($1, 'b')", [1])
      } catch (error) {
        return [
          { ...error },
          error.message,
          error instanceof pg.DatabaseError,
          error.stack.includes('theCaller'),
        ]
      }
    })
    expect(outcome).toMatchObject([{ name: 'error', constraint: 'book_pkey' }, /duplicate/, true, true])
  })

  test('bad input fails that call alone', async () => {
    const circular = { toPostgres: () => circular }
    const failing = () => {
      throw new Error('from the parser')
    }
    const outcomes = await on(async (db) => [
      await messageOf(db.query({})),
      await messageOf(db.query('select $1', 'one')),
      await messageOf(db.query('select $1::text', [circular])),
      await messageOf(db.query({ text: 'select 1', types: { getTypeParser: () => failing } })),
      (await failureOf(db.query('select $1::int', ['one']))).code,
      (await db.query('select 1 as n')).rows,
    ])
    expect(outcomes.slice(3)).toEqual(['from the parser', '22P02', [{ n: 1 }]])
  })

  test('a text with no values may speak of parameters that are not its own', async () => {
    const rows = await on(
      async (db) => {
        await db.query('create or replace function twice(int) returns int return $1 * 2')
        await db.query('prepare doubled(int) as select twice($1) as n')
        return (await db.query('execute doubled(2)')).rows
      },
      { max: 1 },
    )
    expect(rows).toEqual([{ n: 4 }])
  })

  test('what pgloom can tell is wrong is refused with its own code', () =>
    ours(async (make) => {
      const db = await make[kind]()
      const codeOf = async (...args) => (await failureOf(db.query(...args))).code
      expect(await codeOf('select $1::text', ['\0'])).toBe('INVALID_ARGUMENT')
      expect(await codeOf('select $1::int', [1, 2])).toBe('WRONG_ARGUMENT_COUNT')
      expect(await codeOf('copy book from stdin')).toBe('COPY_NOT_ALLOWED')
      expect(await codeOf({ name: 'unknown' })).toBe('INVALID_QUERY')
      expect(await codeOf('select $1::timestamptz', [new Date(Number.NaN)])).toBe('22007')
      expect(await failureOf(db.query('select 1/0'))).toBeInstanceOf(DatabaseError)
    }))

  test('query_timeout fails the call, and unlike pg stops it on the server', async () => {
    const sleep = { text: 'select pg_sleep(20)', query_timeout: 20 }
    expect(await on((db) => messageOf(db.query(sleep)))).toBe('Query read timeout')
    await ours(async (make) => {
      const db = await make[kind]({ max: 1 })
      await messageOf(db.query({ ...sleep, text: 'select pg_sleep(600)' }))
      expect((await db.query('select 1 as n')).rows).toEqual([{ n: 1 }])
    })
  })
})

test('escapeIdentifier and escapeLiteral write what pg writes', () => {
  const text = fc.string({ unit: fc.constantFrom('a', "'", '"', '\\', '$&', ' ', '😀') })
  fc.assert(
    fc.property(text, (given) => {
      expect(standIn.escapeLiteral(given)).toBe(real.escapeLiteral(given))
      expect(standIn.escapeIdentifier(given)).toBe(real.escapeIdentifier(given))
    }),
    { seed: 1 },
  )
  for (const other of [null, undefined, 1, {}])
    expect(standIn.escapeLiteral(other)).toBe(real.escapeLiteral(other))
})
