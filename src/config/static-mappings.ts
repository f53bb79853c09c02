/** `server.mappings`. There may be millions, so they are checked as they come, and kept in columns. */

import type { MappingView } from "../table/answer.ts";
import { MAX_TABLE_SIZE, NONE, withRows } from "../table/columns.ts";
import { LocatorStore } from "../table/locator-store.ts";
import { PrefixTable } from "../table/prefix-table.ts";
import { type Address, isLinkLocal } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, mapping } from "../wire/record.ts";
import { type MappingConfig, mappingProblems, recordOf } from "./mappings.ts";

/** Without `problems`, an entry's slot is its place in the list. */
export class StaticMappings implements MappingView {
  readonly table: PrefixTable = new PrefixTable((rows) => this.#grow(rows));
  readonly problems: string[] = [];
  /** By place in the list, the locators that are link-local. */
  readonly linkLocal: Map<number, Address[]> = new Map();
  length = 0;

  readonly #locators = new LocatorStore(MAX_TABLE_SIZE);
  #sets = new Int32Array(0);
  #ttls = new Uint32Array(0);
  #actions = new Uint8Array(0);

  /** The slot of `eid`, or `NONE`. An edit leaves most entries where they were, so that is `likely`. */
  find(eid: Prefix, likely: number): number {
    const { table } = this;
    return table.has(likely) && table.prefixOf(likely).equals(eid) ? likely : table.find(eid);
  }

  recordAt(slot: number): Mapping {
    const locators = this.#locators.get(this.#sets[slot]);
    return mapping(this.table.prefixOf(slot), this.#ttls[slot], locators, this.#actions[slot]);
  }

  push(entry: MappingConfig): void {
    const index = this.length++;
    if (!this.table.makeRoom(entry.eid.family)) return this.#lackMemory();
    this.problems.push(...mappingProblems("server.mappings", index, entry, this.table));
    const linkLocal = entry.locators.map(({ address }) => address).filter(isLinkLocal);
    if (linkLocal.length > 0) this.linkLocal.set(index, linkLocal);
    if (this.problems.length > 0) return;
    const { ttl, action, locators } = recordOf(entry);
    this.#sets[index] = this.#locators.intern(locators);
    if (this.#sets[index] === NONE) return this.#lackMemory();
    this.#ttls[index] = ttl;
    this.#actions[index] = action;
  }

  #lackMemory(): void {
    if (this.problems.length > 0) return;
    this.problems.push("server.mappings: the system gives no memory for so many; raise its limit");
  }

  #grow(rows: number): void {
    this.#sets = withRows(this.#sets, rows);
    this.#ttls = withRows(this.#ttls, rows);
    this.#actions = withRows(this.#actions, rows);
  }
}
