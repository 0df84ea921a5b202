// Queries and results, in the shapes of @types/pg.
// biome-ignore-all lint/suspicious/noExplicitAny: code written against @types/pg relies on each `any`
import type { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import type types from 'pg-types'

export interface CustomTypesConfig {
  getTypeParser: typeof types.getTypeParser
}

export type QueryConfigValues<Values> = Values extends unknown[] ? Values : never

export interface QueryConfig<Values = any[]> {
  text: string
  values?: QueryConfigValues<Values>
  name?: string | undefined
  types?: CustomTypesConfig | undefined
}

export interface QueryArrayConfig<Values = any[]> extends QueryConfig<Values> {
  rowMode: 'array'
}

export interface FieldDef {
  name: string
  tableID: number
  columnID: number
  dataTypeID: number
  dataTypeSize: number
  dataTypeModifier: number
  format: string
}

export type QueryResultRow = { [column: string]: any }

export interface QueryResultBase {
  command: string
  /** Null for a command that counts no rows. */
  rowCount: number | null
  oid: number
  fields: FieldDef[]
}

export interface QueryResult<Row extends QueryResultRow = any> extends QueryResultBase {
  rows: Row[]
}

export interface QueryArrayResult<Row extends any[] = any[]> extends QueryResultBase {
  rows: Row[]
}

export interface ResultBuilder<Row extends QueryResultRow = any> extends QueryResult<Row> {
  addRow(row: Row): void
}

export interface QueryParse {
  name?: string | undefined
  text: string
  types?: readonly (string | number)[] | undefined
}

export interface BindConfig {
  portal?: string | undefined
  statement?: string | undefined
  binary?: string | boolean | undefined
  values?: readonly unknown[] | null | undefined
  valueMapper?: ((value: any, index: number) => any) | undefined
}

export interface ExecuteConfig {
  portal?: string | undefined
  rows?: string | number | undefined
}

export interface MessageConfig {
  /** `S` for a statement, `P` for a portal. */
  type: string
  name?: string | undefined
}

/** What a Submittable sends its messages through. It emits each of the server's under node-postgres's name. */
export interface Connection extends EventEmitter {
  readonly stream: Duplex
  query(text: string): void
  parse(config: QueryParse, more?: boolean): void
  bind(config: BindConfig | null, more?: boolean): void
  describe(config: MessageConfig, more?: boolean): void
  execute(config: ExecuteConfig | null, more?: boolean): void
  close(config: MessageConfig, more?: boolean): void
  flush(): void
  sync(): void
  end(): void
}

export interface Submittable {
  submit(connection: Connection): void
}

type Callback<Result> = (error: Error, result: Result) => void

/** The ways to call `query`, on a client or a pool. */
export interface Queries {
  query<Given extends Submittable>(submittable: Given): Given
  query<Row extends any[] = any[], Values = any[]>(
    config: QueryArrayConfig<Values>,
    values?: QueryConfigValues<Values>,
  ): Promise<QueryArrayResult<Row>>
  query<Row extends QueryResultRow = any, Values = any[]>(
    textOrConfig: string | QueryConfig<Values>,
    values?: QueryConfigValues<Values>,
  ): Promise<QueryResult<Row>>
  query<Row extends any[] = any[], Values = any[]>(
    config: QueryArrayConfig<Values>,
    callback: Callback<QueryArrayResult<Row>>,
  ): void
  query<Row extends QueryResultRow = any, Values = any[]>(
    textOrConfig: string | QueryConfig<Values>,
    callback: Callback<QueryResult<Row>>,
  ): void
  query<Row extends QueryResultRow = any, Values = any[]>(
    text: string,
    values: QueryConfigValues<Values>,
    callback: Callback<QueryResult<Row>>,
  ): void
}
