export { PrismaPgloom, type PrismaPgloomOptions } from './adapter.js'
