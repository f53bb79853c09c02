/** Finds where a packet goes next on the route of a locator in an LCAF, without allocating. */

import { canReach, type Host, isOwn } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, isUnicast } from "../../wire/address.ts";
import { NO_NONCE } from "../../wire/data-header.ts";
import { MAX_COPIES } from "../../wire/lcaf.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { Action } from "../../wire/record.ts";
import type { Hop, Route } from "../../wire/route.ts";
import type { CacheView } from "../cache/view.ts";

/** Whether an address takes packets for the entry in `slot`. */
export type IsUp = (address: Address, slot: number) => boolean;

/** What it takes to send a packet on a route, beyond the address. */
export interface Onward {
  /** The address need not be an ETR's, so the packet may come back. */
  readonly relayed: boolean;
  /** This agent or the sender is a hop before it. */
  readonly underway: boolean;
  readonly nonce: number;
  /** The first `copyCount` of these get the packet too. */
  readonly copies: readonly Address[];
  readonly copyNonces: Int32Array;
  readonly copyCount: number;
  /** The EID that was looked up to find the address. */
  readonly lookup: Prefix | undefined;
}

/** Picks a locator in the mapping of a hop. */
export interface HopChoice {
  readonly allDown: boolean;
  readonly metOurselves: boolean;
  readonly chosen: Onward | undefined;
  chooseFor(slot: number, flow: number, isUp: IsUp, sender?: Address): Address | undefined;
}

const UNPROBED: IsUp = () => true;

/** The fields describe the last call of `along`. */
export class NextHop implements Onward {
  relayed = false;
  underway = false;
  nonce: number = NO_NONCE;
  readonly copies: Address[] = [];
  readonly copyNonces: Int32Array = new Int32Array(MAX_COPIES);
  copyCount = 0;
  lookup: Prefix | undefined = undefined;
  /** The address answers its probes, or may not be probed. */
  up = false;
  /** The route ends at this agent or the sender. */
  arrived = false;
  /** There is no address until `missing` has been resolved. */
  waits = false;
  /** A hop to look up that has no mapping. It stays until the caller clears it. */
  missing: Prefix | undefined = undefined;

  readonly #host: Host;
  readonly #cache: CacheView;
  readonly #inner: HopChoice | undefined;

  /** Without `inner`, a hop that has to be looked up is not served. */
  constructor(host: Host, cache: CacheView, inner: HopChoice | undefined) {
    this.#host = host;
    this.#cache = cache;
    this.#inner = inner;
  }

  /** `route` belongs to the entry in `slot`, and `sender` has tunnelled the packet here. */
  along(
    { kind, hops }: Route,
    slot: number,
    flow: number,
    isUp: IsUp,
    sender?: Address,
  ): Address | undefined {
    this.relayed = kind !== "direct";
    this.arrived = this.waits = false;
    this.copyCount = 0;
    // An xTR that is a hop hands its sidecar what it cannot forward, so the sender counts as passed.
    let passed = hops.length - 1;
    while (passed >= 0 && !this.#isHere(hops[passed], this.relayed ? sender : undefined)) passed--;
    this.underway = passed >= 0;
    let first = passed + 1;
    if (kind === "replication" && this.underway) {
      while (first < hops.length && hops[first].level === hops[passed].level) first++;
    }
    if (first === hops.length) {
      this.arrived = this.underway;
      return undefined;
    }
    return kind === "replication"
      ? this.#replicate(hops, first, slot, isUp)
      : this.#follow(hops, first, slot, flow, isUp);
  }

  #isHere({ addresses, lookup }: Hop, sender: Address | undefined): boolean {
    for (let i = 0; i < addresses.length; i++) {
      if (isOwn(this.#host, addresses[i]) || addresses[i].key === sender?.key) return true;
    }
    if (!lookup || !this.#inner) return false;
    const slot = this.#cache.peek(lookup);
    if (slot === NONE) return false;
    this.#inner.chooseFor(slot, 0, UNPROBED, sender);
    return this.#inner.metOurselves;
  }

  /** The first hop that is up, as far as hops may be skipped; or else the first that may be up. */
  #follow(
    hops: readonly Hop[],
    first: number,
    slot: number,
    flow: number,
    isUp: IsUp,
  ): Address | undefined {
    let silent: Hop | undefined;
    for (let i = first; i < hops.length; i++) {
      const address = this.#enter(hops[i], slot, flow, isUp);
      if (address && this.up) return address;
      if (address) silent ??= hops[i];
      if (hops[i].strict) break;
    }
    return silent && this.#enter(silent, slot, flow, isUp);
  }

  /** Every entry of one level gets a copy, up or not, since none stands in for another. */
  #replicate(hops: readonly Hop[], first: number, slot: number, isUp: IsUp): Address | undefined {
    let count = 0;
    let up = false;
    for (let i = first; i < hops.length && hops[i].level === hops[first].level; i++) {
      const address = this.#enter(hops[i], slot, 0, isUp);
      if (!address) continue;
      up ||= this.up;
      this.copies[count] = address;
      this.copyNonces[count++] = hops[i].nonce;
    }
    if (count === 0) return undefined;
    this.up = up;
    this.copyCount = count - 1;
    this.nonce = this.copyNonces[count - 1];
    return this.copies[count - 1];
  }

  /** The first address of `hop` that is up, or else the first that can be sent to. */
  #enter(hop: Hop, slot: number, flow: number, isUp: IsUp): Address | undefined {
    const { addresses, lookup } = hop;
    const check = hop.probe ? isUp : UNPROBED;
    this.nonce = hop.nonce;
    this.lookup = lookup;
    if (lookup) return this.#lookUp(lookup, flow, check);
    let silent: Address | undefined;
    for (let i = 0; i < addresses.length; i++) {
      const address = addresses[i];
      if (!canReach(this.#host, address) || !isUnicast(address)) continue;
      this.up = check(address, slot);
      if (this.up) return address;
      silent ??= address;
    }
    return silent;
  }

  #lookUp(eid: Prefix, flow: number, isUp: IsUp): Address | undefined {
    const cache = this.#cache;
    const inner = this.#inner;
    if (!inner) return undefined;
    const slot = cache.peek(eid);
    if (slot === NONE || cache.actionOf(slot) === Action["send-map-request"]) {
      this.missing = eid;
      this.waits = true;
      return undefined;
    }
    const address = inner.chooseFor(slot, flow, isUp);
    this.up = !inner.allDown;
    this.nonce = inner.chosen ? inner.chosen.nonce : NO_NONCE;
    return address;
  }
}
