// Run by .ci/checks/extensions.
import pg from 'pg'
import { afterAll, describe, expect, test } from 'vitest'
import { ScratchServer } from '../../../src/codegen/scratch-server.js'
import { connectBothWays } from '../every-path.js'

describe('PostGIS', async () => {
  if (!process.env.PGLOOM_EXTENSION_TOOLS) return void test.skip('needs what its check installs')
  const server = await ScratchServer.start({ binaries: '/usr/lib/postgresql/15' })
  afterAll(() => server.remove())
  const oracle = new pg.Client(server.url)
  await oracle.connect()
  afterAll(() => oracle.end())
  await oracle.query('create extension postgis')
  const { cached, value } = await connectBothWays(server.url)

  const wkt = 'SRID=4326;POINT(13.4 52.5)'
  const crs = { type: 'name', properties: { name: 'EPSG:4326' } }
  const geoJson = { type: 'Point', crs, coordinates: [13.4, 52.5] }
  const { hex, bytes } = (await oracle.query('select $1::geometry as hex, st_asewkb($1) as bytes', [wkt]))
    .rows[0]

  test.each([
    ['WKT', wkt],
    ['its own result', hex],
    ['a Buffer of EWKB', bytes],
    ['a GeoJSON object', geoJson],
  ])("a geometry given as %s comes back as node-postgres's hex", async (_, given) => {
    expect(await value('$1::geometry', [given])).toBe(hex)
  })

  test('a geography, and GeoJSON by a cast', async () => {
    expect(await value('$1::geography', [wkt])).toBe(hex)
    expect(await value('$1::geometry::json', [wkt])).toMatchObject(geoJson)
  })

  test('an array of geometries, whose delimiter is a colon', async () => {
    expect(await value('$1::geometry[]', [[wkt, null, geoJson]])).toEqual([hex, null, hex])
  })

  test('copyFrom loads geometries that a spatial query then finds', async () => {
    await cached.script('create table place (id int, at geometry(point, 4326))')
    const rows = [wkt, hex, geoJson, 'SRID=4326;POINT(0 0)'].map((at, id) => [id, at])
    await cached.copyFrom('place', ['id', 'at'], rows)
    const near = '(select array_agg(id order by id) from place where st_dwithin(at::geography, $1, $2))'
    expect(await value(near, ['POINT(13.401 52.5)', 100])).toEqual([0, 1, 2])
  })
})
