/** Picks a locator by priority, weight and flow (RFC 9300 sections 9 and 12), without allocating. */

import { canReach, type Host, isOwn, liveRlocs } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import { Address, isUnicast, mix, ofFamily, uint16At } from "../../wire/address.ts";
import { familyOfAfi } from "../../wire/afi.ts";
import {
  LOCATOR_HEADER,
  LocatorFlag,
  nextLocator,
  UNUSABLE_PRIORITY,
} from "../../wire/locators.ts";
import type { Route } from "../../wire/route.ts";
import type { CacheView } from "../cache/view.ts";
import { type IsUp, NextHop } from "./next-hop.ts";

/** A locator that fails its probes ranks behind all that answer, but ahead of dropping. */
const DOWN_PENALTY = 256;

export class LocatorChoice {
  /** The last choice was among locators that all fail their probes. */
  allDown = false;
  /** The last choice passed over a locator that only this agent cannot use, for its family or its form. */
  outOfReach = false;
  /** The last choice came across this agent or the sender, as an ETR. */
  metOurselves = false;
  /** What the chosen locator asks for beyond its address; undefined if it is a plain one. */
  chosen: NextHop | undefined = undefined;
  readonly next: NextHop;

  readonly #host: Host;
  readonly #cache: CacheView;
  readonly #candidates: Address[] = [];
  readonly #routes: (Route | undefined)[] = [];
  readonly #weights = new Uint8Array(255);
  #found = 0;

  /** The mapping of a hop that was looked up may not need a lookup itself, which bounds the depth. */
  constructor(host: Host, cache: CacheView, looksUp = true) {
    this.#host = host;
    this.#cache = cache;
    this.next = new NextHop(
      host,
      cache,
      looksUp ? new LocatorChoice(host, cache, false) : undefined,
    );
  }

  /** The locators that the last choice was among. */
  get candidates(): { readonly address: Address; readonly weight: number }[] {
    return this.#candidates.slice(0, this.#found).map((address, index) => ({
      address,
      weight: this.#weights[index],
    }));
  }

  /** Among the locators of the entry in `slot`, for a packet that `sender` has tunnelled here. */
  chooseFor(slot: number, flow: number, isUp: IsUp, sender?: Address): Address | undefined {
    const { locators } = this.#cache;
    const set = this.#cache.setOf(slot);
    const start = locators.startOf(set);
    return this.choose(locators.bytes, start, locators.countOf(set), slot, flow, isUp, sender);
  }

  /** Among the `count` locators at `at`. Without a `slot`, only plain addresses count. */
  choose(
    bytes: Uint8Array,
    at: number,
    count: number,
    slot: number,
    flow: number,
    isUp: IsUp,
    sender?: Address,
  ): Address | undefined {
    const host = this.#host;
    const { next } = this;
    let best = 2 * DOWN_PENALTY;
    let found = 0;
    let total = 0;
    this.outOfReach = this.metOurselves = false;
    this.chosen = next.missing = undefined;
    for (let i = 0; i < count; i++, at = nextLocator(bytes, at)) {
      if (bytes[at] === UNUSABLE_PRIORITY || !(bytes[at + 5] & LocatorFlag.reachable)) continue;
      const family = familyOfAfi(uint16At(bytes, at + LOCATOR_HEADER));
      let address: Address | undefined;
      let route: Route | undefined;
      if (family) {
        address = Address.read(family, bytes, at + LOCATOR_HEADER + 2);
        if (!isUnicast(address)) continue;
        const own = isOwn(host, address);
        this.metOurselves ||= own || address.key === sender?.key;
        if (own) continue;
        if (!canReach(host, address)) address = undefined;
      } else if (slot !== NONE) {
        route = this.#cache.locators.routesOf(this.#cache.setOf(slot))[i];
        address = next.along(route, slot, flow, isUp, sender);
        this.metOurselves ||= next.arrived;
        if (!address && (next.arrived || next.waits)) continue;
      }
      if (!address) {
        this.outOfReach = true;
        continue;
      }
      const up = (route ? next.up : isUp(address, slot)) &&
        ofFamily(liveRlocs(host), address.family) !== undefined;
      const rank = bytes[at] + (up ? 0 : DOWN_PENALTY);
      if (rank > best) continue;
      if (rank < best) found = total = 0;
      best = rank;
      this.#candidates[found] = address;
      this.#routes[found] = route;
      total += this.#weights[found++] = bytes[at + 1];
    }
    this.allDown = best >= DOWN_PENALTY;
    this.#found = found;
    if (found === 0) return undefined;
    const index = found === 1 ? 0 : this.#pick(found, total, flow);
    const route = this.#routes[index];
    if (!route) return this.#candidates[index];
    this.chosen = next;
    // `next` describes the route that it saw last.
    return count === 1 ? this.#candidates[index] : next.along(route, slot, flow, isUp, sender);
  }

  #pick(found: number, total: number, flow: number): number {
    const weights = this.#weights;
    const point = mix(flow, 1) >>> 2;
    if (total === 0) return point % found;
    let index = 0;
    for (let left = point % total; left >= weights[index]; index++) left -= weights[index];
    return index;
  }
}

/** By rendezvous hash, so that one that dies moves only its own flows. Never `avoid`. */
export function chooseProxyEtr(
  proxyEtrs: readonly Address[],
  flow: number,
  isUp: IsUp,
  avoid?: Address,
): Address | undefined {
  let best: Address | undefined;
  let highest = -1;
  for (let i = 0; i < proxyEtrs.length; i++) {
    const address = proxyEtrs[i];
    if (avoid?.equals(address)) continue;
    const score = mix(flow, address.hash) >>> 3 | (isUp(address, NONE) ? 1 << 29 : 0);
    if (score <= highest) continue;
    best = address;
    highest = score;
  }
  return best;
}
