export type { StandardSchema } from './standard-schema.js'
export type { TypeOptions } from './type-options.js'
