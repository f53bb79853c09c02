/** A prefix table with an object per entry, for small tables: configuration and waiting work. */

import type { Prefix } from "../wire/prefix.ts";
import { NONE } from "./columns.ts";
import { PrefixTable } from "./prefix-table.ts";

export class PrefixMap<V> {
  readonly table: PrefixTable = new PrefixTable();
  readonly #values: (V | undefined)[] = [];

  get size(): number {
    return this.table.size;
  }

  /** Changes with each `set` and `delete`. */
  get revision(): number {
    return this.table.revision;
  }

  at(slot: number): V | undefined {
    return slot === NONE ? undefined : this.#values[slot];
  }

  get(prefix: Prefix): V | undefined {
    return this.at(this.table.find(prefix));
  }

  /** The value of the longest prefix that covers `key`. */
  match(key: Prefix): V | undefined {
    return this.at(this.table.match(key));
  }

  /** Like `match`, and quicker for keys that come in runs. */
  matchAgain(key: Prefix): V | undefined {
    return this.at(this.table.matchAgain(key));
  }

  set(prefix: Prefix, value: V): void {
    const slot = this.table.insert(prefix);
    this.#values[slot] = value;
    this.table.markChanged(slot);
  }

  delete(prefix: Prefix): void {
    const slot = this.table.find(prefix);
    if (slot === NONE) return;
    this.#values[slot] = undefined;
    this.table.remove(slot);
  }

  /** A list of the values that `within` covers, or of all; more-specifics first. */
  values(within?: Prefix): V[] {
    return Array.from(this.table.slots(within), (slot) => this.#values[slot]!);
  }
}
