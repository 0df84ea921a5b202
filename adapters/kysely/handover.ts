// This file rests on how Kysely works inside. A builder keeps its plugins private, so only its own
// `execute()` can apply them to rows. We start that, take the query over before it reaches a database,
// and give `execute()` the rows later.
import {
  type Compilable,
  type CompiledQuery,
  type DatabaseConnection,
  DefaultQueryExecutor,
  type KyselyPlugin,
  type PluginTransformQueryArgs,
  type PluginTransformResultArgs,
  PostgresAdapter,
  PostgresQueryCompiler,
  type QueryId,
  type QueryResult,
  type RawBuilder,
  type RootOperationNode,
} from 'kysely'
import { PgloomError, type RewrittenQuery } from 'pgloom'
import { pluginsChain } from './plugin-chaining.js'
import { Statement, toKyselyResult } from './statement.js'

/** Starts a builder's `execute()` in such a way that our compiler knows it for this handover's. */
type Start = (handover: Handover) => Promise<unknown>

type Builder = Compilable & { execute(): Promise<unknown> }
type Rewritten = RewrittenQuery | Promise<RewrittenQuery>

/** What our compiler makes of a builder that is being handed over. A connection does not run it. */
export interface HandedOverQuery extends CompiledQuery {
  readonly handover: Handover
}

const ignore = () => {}
const DECLINED = new Error('pgloom runs this query on another handle')

const foreignBuilder = () =>
  new PgloomError(
    'UNSUPPORTED_BUILDER',
    'this Kysely builder was made on another dialect; build it on a Kysely whose dialect is a PgloomDialect',
  )

/** A query that only our compiler can open. Any other throws, so no other driver gets to run it. */
class SealedNode {
  readonly kind: string
  readonly node: RootOperationNode
  readonly handover: Handover

  constructor(node: RootOperationNode, handover: Handover) {
    this.kind = node.kind
    this.node = node
    this.handover = handover
  }
}
Object.setPrototypeOf(
  SealedNode.prototype,
  new Proxy(
    {},
    {
      get() {
        throw foreignBuilder()
      },
    },
  ),
)

/** Lets `compileOwn` tell our compiler's work from another's. */
let compiledHere = false
/** Set while the `execute()` of a builder that has no seal compiles its query. */
let expected: { queryId: QueryId; handover: Handover } | undefined

export class PgloomQueryCompiler extends PostgresQueryCompiler {
  readonly #driver: { readonly unused: boolean } | undefined

  constructor(driver: { readonly unused: boolean } | undefined) {
    super()
    this.#driver = driver
  }

  override compileQuery(node: RootOperationNode, queryId: QueryId): CompiledQuery {
    const sealed = node instanceof SealedNode
    const compiled = super.compileQuery(sealed ? node.node : node, queryId)
    compiledHere = true
    const handover = sealed ? node.handover : expected && expected.queryId === queryId && expected.handover
    return handover ? handover.compiled(compiled, this.#driver?.unused === true) : compiled
  }
}

function compileOwn(builder: Compilable): CompiledQuery {
  compiledHere = false
  const compiled = builder.compile()
  if (!compiledHere) throw foreignBuilder()
  return compiled
}

/** A schema builder has no rows for plugins to transform. */
export function rewriteSchemaBuilder(builder: Compilable): RewrittenQuery {
  return new Statement(compileOwn(builder))
}

export function rewritePluggable(
  builder: Builder & { withPlugin(plugin: KyselyPlugin): Builder },
): Rewritten {
  if (!pluginsChain()) return rewriteUnsealed(builder)
  return new Handover((handover) => builder.withPlugin(handover).execute()).rewrite()
}

/** With no plugin of ours, as for a merge, a trial compilation has to show that executing is safe. */
export function rewriteUnsealed(builder: Builder): Rewritten {
  const { queryId } = compileOwn(builder)
  return new Handover((handover) => {
    const outer = expected
    expected = { queryId, handover }
    const execution = builder.execute()
    expected = outer
    return execution
  }).rewrite()
}

/** A fragment belongs to no Kysely, so it borrows an executor that has no plugins and no database. */
export function rewriteFragment(fragment: RawBuilder<unknown>): Rewritten {
  return rewritePluggable(executable(fragment))
}

function executable(fragment: RawBuilder<unknown>) {
  return {
    compile: () => fragment.compile(forFragments),
    execute: () => fragment.execute(forFragments),
    withPlugin: (plugin: KyselyPlugin): Builder => executable(fragment.withPlugin(plugin)),
  }
}

const fragmentConnection = {
  executeQuery: ({ handover }: HandedOverQuery) => handover.arrive(),
} as unknown as DatabaseConnection
const fragmentExecutor = new DefaultQueryExecutor(
  new PgloomQueryCompiler({ unused: true }),
  new PostgresAdapter(),
  {
    provideConnection: (consumer) => consumer(fragmentConnection),
  },
)
const forFragments = { getExecutor: () => fragmentExecutor }

/** One run of a builder's `execute()`. As that builder's last plugin, it seals the query. */
export class Handover implements KyselyPlugin {
  /** The one whose `execute()` has compiled its query and not yet yielded. */
  static #acquiring: Handover | undefined

  readonly #start: Start
  readonly #execution: Promise<unknown>
  readonly #result: Promise<QueryResult<unknown>>
  #supply!: (result: QueryResult<unknown>) => void
  /**
   * `parked`: `execute()` waits for rows and holds nothing, so a query that fails leaves only garbage.
   * `spent`: it has had its rows or was called off; more rows need another run.
   */
  #state: 'started' | 'parked' | 'spent' | 'replaying'
  #query: CompiledQuery | undefined
  #onArrival: (() => void) | undefined

  /** True when the connection now being acquired is for a handover alone, and so need not be real. */
  static claimsAcquire(): boolean {
    const handover = Handover.#acquiring
    if (!handover) return false
    Handover.#acquiring = undefined
    if (handover.#state === 'started') handover.#state = 'parked'
    return true
  }

  constructor(start: Start, result?: QueryResult<unknown>) {
    this.#start = start
    this.#state = result ? 'replaying' : 'started'
    this.#result = new Promise((resolve) => {
      this.#supply = resolve
    })
    if (result) this.#supply(result)
    this.#execution = start(this)
    Handover.#acquiring = undefined
    this.#execution.catch(ignore)
  }

  /** Sync, so that calls keep their order, unless the builder's own transaction is busy or over. */
  rewrite(): Rewritten {
    if (this.#state !== 'started') return this.#statement()
    return new Promise((resolve, reject) => {
      this.#onArrival = () => resolve(this.#statement())
      this.#execution.then(() => reject(foreignBuilder()), reject)
    })
  }

  transformQuery({ node }: PluginTransformQueryArgs): RootOperationNode {
    return new SealedNode(node, this) as unknown as RootOperationNode
  }

  /** On an unused driver `execute()` acquires only after `init`, but no transaction can exist yet. */
  compiled(compiled: CompiledQuery, driverIsUnused: boolean): HandedOverQuery {
    const { sql, parameters, query, queryId } = compiled
    this.#query = compiled
    Handover.#acquiring = this
    if (driverIsUnused && this.#state === 'started') this.#state = 'parked'
    return { sql, parameters, query, queryId, handover: this }
  }

  /**
   * Stands in for running the query. A run that acquired no connection of its own is on that of a Kysely
   * transaction or `connection()`, whose other queries would wait behind it, so it is called off.
   */
  arrive(): Promise<QueryResult<unknown>> {
    if (this.#state !== 'started') return this.#result
    this.#state = 'spent'
    this.#onArrival?.()
    return Promise.reject(DECLINED)
  }

  transformResult({ result }: PluginTransformResultArgs): Promise<PluginTransformResultArgs['result']> {
    return Promise.resolve(result)
  }

  #statement(): RewrittenQuery {
    return new Statement(this.#query!, (rows, outcome) => {
      // Plugins take rows by column name, which `rowMode: 'array'` has none of.
      if (Array.isArray(rows[0])) return rows
      const result = toKyselyResult(rows, outcome)
      if (this.#state === 'spent') return new Handover(this.#start, result).#transformedRows()
      this.#state = 'spent'
      this.#supply(result)
      return this.#transformedRows()
    })
  }

  #transformedRows(): Promise<unknown[]> {
    const query = this.#query?.query
    const execution = this.#execution
    if (query?.kind === 'RawNode') return execution.then((result) => (result as QueryResult<unknown>).rows)
    if (!query || query.kind === 'SelectQueryNode' || ('returning' in query && query.returning)) {
      return execution as Promise<unknown[]>
    }
    // Here `execute()` gives an `InsertResult` or the like, which is no row.
    return execution.then(() => [])
  }
}
