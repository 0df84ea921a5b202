// For a bundler, which takes `require` in an ES module too.
import { equal } from 'node:assert'
import { connect } from 'pgloom'

equal(require('pgloom').connect, connect)
console.log('ok')
