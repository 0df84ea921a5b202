// What a real server will not do. oauth.heavy.test.ts and gss.heavy.test.ts sign in to real ones.
import { describe, expect, test } from 'vitest'
import { failure, open, shown, useEmptyHome } from './probe.js'
import { message, scripted, WELCOME } from './scripted-server.js'

useEmptyHome()

const never = () => new Promise(() => {})
const broken = () => {
  throw new Error('no ticket')
}

describe('OAuth', () => {
  const OFFER = message('R', 10, 'OAUTHBEARER\0\0')

  test.each<any>([
    ['has a prefix', 'Bearer hunter2'],
    ['would add a field', 'hunter2\x01host=x'],
    ['is an object', () => ({ token: 'hunter2' })],
    ['is empty', () => ''],
    ['cannot be fetched', broken],
  ])('a token that %s is neither sent nor shown', async (_, oauthToken) => {
    const server = await scripted([OFFER])
    const error = await failure(open(server.url, { oauthToken }))
    expect(error.code).toBe('OAUTH_TOKEN_FAILED')
    expect(shown(error)).not.toContain('hunter2')
    expect(server.heard).toHaveLength(1)
  })

  test('a server that refuses the token and then lets us in is not believed', async () => {
    const server = await scripted([OFFER, message('R', 11, 'not JSON'), WELCOME])
    await expect(open(server.url, { oauthToken: 'x' })).rejects.toMatchObject({ code: 'PROTOCOL_VIOLATION' })
  })

  test('the connect timeout covers the token function', async () => {
    const server = await scripted([OFFER])
    const error = await failure(open(server.url, { oauthToken: never, connectTimeoutMs: 100 }))
    expect(error.code).toBe('CONNECT_FAILED')
  })
})

describe('GSSAPI', () => {
  /** Gives these tokens in turn, and is complete once it has given the last. */
  const context = (...tokens) => ({
    challenges: [],
    contextComplete: false,
    step(challenge) {
      this.challenges.push(challenge)
      this.contextComplete = tokens.length === 1
      return tokens.shift()
    },
  })

  test('an exchange of several rounds answers SSPI too', async () => {
    const server = await scripted([message('R', 9), message('R', 8, 'two'), WELCOME])
    const own = context(btoa('one'), btoa('three'))
    await open(server.url, { gss: () => own, requireAuth: 'sspi' })
    expect(own.challenges).toEqual(['', btoa('two')])
    expect(server.heard.slice(1)).toEqual([message('p', 'one'), message('p', 'three')])
  })

  test.each<any>([
    ['the server skips its proof', () => context('AAAA', null), WELCOME, 'SERVER_NOT_AUTHENTIC'],
    [
      'the server asks for a password next',
      () => context('AAAA', null),
      message('R', 3),
      'PROTOCOL_VIOLATION',
    ],
    ['the server goes on past the end', () => context('AAAA'), message('R', 8, 'x'), 'PROTOCOL_VIOLATION'],
    ['the function throws', broken, WELCOME, 'GSS_FAILED'],
    ['the function gives no context', () => undefined, WELCOME, 'GSS_FAILED'],
    ['a step gives no base64', () => context('not base64'), WELCOME, 'GSS_FAILED'],
    ['a step gives nothing too early', () => context(null, null), WELCOME, 'GSS_FAILED'],
  ])('it fails when %s', async (_, gss, reply, code) => {
    const server = await scripted([message('R', 7), reply])
    await expect(open(server.url, { gss })).rejects.toMatchObject({ code })
  })
})

test('scramMaxIterations lowers the limit', async () => {
  const challenge = (first) => message('R', 11, `r=${first.toString().split('r=').pop()}x,s=c2FsdA==,i=4096`)
  const server = await scripted([message('R', 10, 'SCRAM-SHA-256\0\0'), challenge])
  await expect(open(server.url, { scramMaxIterations: '4095' })).rejects.toThrow(/more than 4095/)
})
