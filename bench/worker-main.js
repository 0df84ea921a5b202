// The far side of worker.js: runs the functions of one module as the parent asks.
const functions = { ...(await import('./profile.js')), ...(await import(process.argv[2])) }

process.on('message', async ({ name, args }) => process.send({ value: await functions[name](...args) }))
process.on('disconnect', () => process.exit())
process.send({})
