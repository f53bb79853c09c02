/** Sends an SMR for any role. */

import { type Address, isUnicast } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { encodeSmrs } from "../wire/smr.ts";
import { canReach, type Host, isOwn, ownAddress, randomNonce } from "./host.ts";

/** A router that may cache a mapping. */
export interface Correspondent {
  readonly rloc: Address;
  /** An EID of its own site, if one is known. */
  readonly eid?: Prefix;
}

/** The first round of SMRs waits for the Map-Servers to learn the change; the second covers a loss. */
export const SMR_ROUND_DELAYS: readonly number[] = [250, 3000];

/** Routers that are solicited back to back, and the milliseconds of pause after them. */
export const SMR_BURST = 50;
export const SMR_PAUSE = 20;

/** Has `to` ask for `changed` again. `theirs` is an EID of its own site. Returns how many it sent. */
export function solicit(host: Host, to: Address, changed: Prefix, theirs?: Prefix): number {
  if (!isUnicast(to) || !canReach(host, to) || isOwn(host, to)) return 0;
  const smrs = encodeSmrs(
    ownAddress(host, to),
    changed,
    theirs,
    () => randomNonce(host),
  );
  for (const smr of smrs) host.send(smr, to, host.controlPort);
  return smrs.length;
}
