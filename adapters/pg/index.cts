// What `require('pgloom/pg')` runs. As with node-postgres, it gives the default export itself, which callers may change.
import adapter = require('./index.js')

// For `import pg from 'pgloom/pg'` compiled to CommonJS without `esModuleInterop`.
export = Object.defineProperty(adapter.default, 'default', { value: adapter.default })
