import type { TypeCatalog } from './type-catalog.js'
import type { ResolvedTypes } from './type-options.js'

/** All that decides how one connection's values are converted. */
export interface TypeContext {
  readonly catalog: TypeCatalog
  readonly types: ResolvedTypes
  /** The server's ParameterStatus values, kept up to date by the connection. */
  readonly settings: ReadonlyMap<string, string>
}
