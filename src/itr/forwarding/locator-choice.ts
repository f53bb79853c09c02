/** Picks a locator by priority, weight and flow (RFC 9300 sections 9 and 12), without allocating. */

import { canReach, type Host, isOwn } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import { Address, isUnicast, mix, uint16At } from "../../wire/address.ts";
import { familyOfAfi } from "../../wire/afi.ts";
import {
  LOCATOR_HEADER,
  LocatorFlag,
  nextLocator,
  UNUSABLE_PRIORITY,
} from "../../wire/locators.ts";

/** Whether an address takes packets for the entry in `slot`. */
export type IsUp = (address: Address, slot: number) => boolean;

/** A locator that fails its probes ranks behind all that answer, but ahead of dropping. */
const DOWN_PENALTY = 256;

export class LocatorChoice {
  /** The last choice was among locators that all fail their probes. */
  allDown = false;

  readonly #host: Host;
  readonly #candidates: Address[] = [];
  readonly #weights = new Uint8Array(255);

  constructor(host: Host) {
    this.#host = host;
  }

  /** Among the `count` locators at `at`, which belong to the entry in `slot`. */
  choose(
    bytes: Uint8Array,
    at: number,
    count: number,
    slot: number,
    flow: number,
    isUp: IsUp,
  ): Address | undefined {
    const host = this.#host;
    const candidates = this.#candidates;
    const weights = this.#weights;
    let best = 2 * DOWN_PENALTY;
    let found = 0;
    let total = 0;
    for (let i = 0; i < count; i++, at = nextLocator(bytes, at)) {
      const family = familyOfAfi(uint16At(bytes, at + LOCATOR_HEADER));
      const usable = bytes[at] !== UNUSABLE_PRIORITY &&
        (bytes[at + 5] & LocatorFlag.reachable) !== 0;
      if (!family || !usable) continue;
      const address = Address.read(family, bytes, at + LOCATOR_HEADER + 2);
      if (!canReach(host, address) || isOwn(host, address) || !isUnicast(address)) continue;
      const rank = bytes[at] + (isUp(address, slot) ? 0 : DOWN_PENALTY);
      if (rank > best) continue;
      if (rank < best) found = total = 0;
      best = rank;
      candidates[found] = address;
      total += weights[found++] = bytes[at + 1];
    }
    this.allDown = best >= DOWN_PENALTY;
    if (found <= 1) return found === 1 ? candidates[0] : undefined;
    const point = mix(flow, 1) >>> 2;
    if (total === 0) return candidates[point % found];
    let index = 0;
    for (let left = point % total; left >= weights[index]; index++) left -= weights[index];
    return candidates[index];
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
