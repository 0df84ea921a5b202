export { PrismaPgloom, type PrismaPgloomOptions } from './adapter.js'
export { transactionOn } from './transaction-on.js'
