/** Sends an SMR for any role. */

import { type Address, isUnicast } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { encodeSmrs } from "../wire/smr.ts";
import { canReach, type Host, isOwn, ownAddress, randomNonce } from "./host.ts";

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
