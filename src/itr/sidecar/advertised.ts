/** What one xTR was told, and so may hold in its own map-cache. BGP calls such a table Adj-RIB-Out. */

import { NONE, withRows } from "../../table/columns.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import type { Address } from "../../wire/address.ts";
import type { Eid } from "../../wire/afi.ts";
import { Prefix } from "../../wire/prefix.ts";

const MAX_OWN_EIDS = 4096;

export interface AdvertisedRow {
  readonly prefix: Prefix;
  /** An EID of the xTR's own site. */
  readonly own: Prefix | undefined;
  readonly digest: number;
  readonly since: number;
  readonly until: number;
  readonly confirmed: boolean;
}

export class AdvertisedTable {
  readonly xtr: Address;
  readonly table: PrefixTable = new PrefixTable((rows) => this.#grow(rows));
  /** By instance: an EID of its own site, which some routers want to see in an SMR. */
  readonly ownEids: Map<number, Prefix> = new Map();

  #digests = new Int32Array(0);
  #since = new Float64Array(0);
  #until = new Float64Array(0);
  #confirmed = new Uint8Array(0);

  constructor(xtr: Address) {
    this.xtr = xtr;
  }

  /** Returns its slot. */
  set(prefix: Prefix, digest: number, since: number, until: number, confirmed: boolean): number {
    const slot = this.table.insert(prefix);
    this.#digests[slot] = digest;
    this.#since[slot] = since;
    this.#until[slot] = until;
    this.#confirmed[slot] = Number(confirmed);
    this.table.markChanged(slot);
    return slot;
  }

  setOwnEid(eid: Eid | undefined): void {
    if (!(eid instanceof Prefix) || this.ownEids.size >= MAX_OWN_EIDS) return;
    this.ownEids.set(eid.instance, eid);
  }

  /** The mapping was confirmed when the xTR got it, and nothing has contradicted it since. */
  wasConfirmed(slot: number): boolean {
    return this.#confirmed[slot] === 1;
  }

  /** Whether the xTR is not known to have taken `prefix`, although it may have been sent. */
  mayLack(prefix: Prefix): boolean {
    const slot = this.table.find(prefix);
    return slot === NONE || this.#since[slot] === -Infinity;
  }

  /** `prefix` was sent where some routers do not look. */
  markUnread(prefix: Prefix): void {
    const slot = this.table.find(prefix);
    if (slot === NONE) return;
    this.#since[slot] = -Infinity;
    this.table.markChanged(slot);
  }

  unconfirm(slot: number): void {
    this.#confirmed[slot] = 0;
    this.table.markChanged(slot);
  }

  digestOf(slot: number): number {
    return this.#digests[slot];
  }

  since(slot: number): number {
    return this.#since[slot];
  }

  until(slot: number): number {
    return this.#until[slot];
  }

  /** The entry by which the xTR forwards `eid` at time `now`, or `NONE`. */
  match(eid: Prefix, now: number): number {
    let slot = this.table.match(eid);
    while (slot !== NONE && this.#until[slot] <= now) slot = this.table.parentOf(slot);
    return slot;
  }

  #grow(rows: number): void {
    this.#digests = withRows(this.#digests, rows);
    this.#since = withRows(this.#since, rows);
    this.#until = withRows(this.#until, rows);
    this.#confirmed = withRows(this.#confirmed, rows);
  }
}
