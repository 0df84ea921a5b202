import type { PgoutputMessage, TupleValue } from '../protocol/pgoutput-messages.js'

type Relation = PgoutputMessage<'Relation'>

/**
 * The replica identities of the partitions whose changes are published under one root. The server marks an
 * old row as full when the root's identity is, yet logs only what the partition's own identity covers, and
 * sends the rest as nulls. A change does not say which partition it is from.
 */
export class PartitionIdentities {
  /** The key columns of each partition that logs no more than those. */
  readonly #keys = new Map<number, ReadonlySet<string>>()
  #anyIsFull = false

  set({ relationId, replicaIdentity, columns }: Relation): void {
    if (replicaIdentity === 'full') {
      this.#anyIsFull = true
      this.#keys.delete(relationId)
    } else this.#keys.set(relationId, new Set(columns.filter(({ key }) => key).map(({ name }) => name)))
  }

  /** Whether some partition could have sent `old` as its key alone. */
  mayBeKey(root: Relation, old: readonly TupleValue[]): boolean {
    if (!this.#anyIsFull) return true
    for (const key of this.#keys.values()) {
      if (root.columns.every(({ name }, index) => key.has(name) === (old[index] !== null))) return true
    }
    return false
  }
}
