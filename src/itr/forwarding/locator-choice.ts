/** Picks a locator by priority, weight and flow (RFC 9300 sections 9 and 12), without allocating. */

import { canReach } from "../../host/host.ts";
import { Address, isAmong, isUnicast, mix, uint16At } from "../../wire/address.ts";
import { familyOfAfi } from "../../wire/afi.ts";
import {
  LOCATOR_HEADER,
  LocatorFlag,
  nextLocator,
  UNUSABLE_PRIORITY,
} from "../../wire/locators.ts";
import type { Context } from "../context.ts";
import type { RlocProber } from "./rloc-prober.ts";

/** A locator that fails its probes ranks behind all that answer, but ahead of dropping. */
const DOWN_PENALTY = 256;

const candidates: Address[] = [];
const weights = new Uint8Array(255);

export function chooseLocator(
  { host, cache }: Context,
  prober: RlocProber,
  slot: number,
  flow: number,
): Address | undefined {
  const { locators } = cache;
  const { bytes } = locators;
  const set = cache.setOf(slot);
  const count = locators.countOf(set);
  let best = 2 * DOWN_PENALTY;
  let found = 0;
  let total = 0;
  for (let i = 0, at = locators.startOf(set); i < count; i++, at = nextLocator(bytes, at)) {
    const family = familyOfAfi(uint16At(bytes, at + LOCATOR_HEADER));
    const usable = bytes[at] !== UNUSABLE_PRIORITY && (bytes[at + 5] & LocatorFlag.reachable) !== 0;
    if (!family || !usable) continue;
    const address = Address.read(family, bytes, at + LOCATOR_HEADER + 2);
    if (!canReach(host, address) || isAmong(host.rlocs, address) || !isUnicast(address)) continue;
    const rank = bytes[at] + (count === 1 || prober.isUp(address, slot) ? 0 : DOWN_PENALTY);
    if (rank > best) continue;
    if (rank < best) found = total = 0;
    best = rank;
    candidates[found] = address;
    total += weights[found++] = bytes[at + 1];
  }
  if (found <= 1) return found === 1 ? candidates[0] : undefined;
  const point = mix(flow, 1) >>> 2;
  if (total === 0) return candidates[point % found];
  let index = 0;
  for (let left = point % total; left >= weights[index]; index++) left -= weights[index];
  return candidates[index];
}
