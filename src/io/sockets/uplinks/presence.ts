/** Whether the machine has an address, and the wait for one at the start. */

import type { Address } from "../../../wire/address.ts";
import { loadLibc } from "../../linux/libc.ts";
import { readAddresses } from "../../linux/netlink/links.ts";
import { sleep } from "../../real-clock.ts";
import { SystemError } from "../../system-error.ts";

/** Enough for DHCP, and for IPv6's duplicate address detection, which takes up to 2 s. */
const ADDRESS_WAIT = 10_000;
const POLL = 50;

/** Whether a socket can be bound to `address`. Other failures are left for the real socket. */
export function canBind(address: Address): boolean {
  try {
    Deno.listen({ hostname: `${address}`, port: 0 }).close();
    return true;
  } catch (error) {
    return !(error instanceof Deno.errors.AddrNotAvailable);
  }
}

/** Whether a link has `address`, even as a tentative one. */
export function isAssigned(address: Address): boolean {
  if (canBind(address)) return true;
  try {
    return !loadLibc() && readAddresses().some((each) => each.address.equals(address));
  } catch (error) {
    if (error instanceof SystemError) return false;
    throw error;
  }
}

/** Resolves once the machine has one of `rlocs`, or else throws a `SystemError`. */
export async function waitForRloc(rlocs: readonly Address[]): Promise<void> {
  const deadline = performance.now() + ADDRESS_WAIT;
  while (!rlocs.some(canBind) && performance.now() < deadline) await sleep(POLL);
  // An RLOC that is still tentative comes into use later.
  if (rlocs.some(isAssigned)) return;
  const waited = `after a wait of ${ADDRESS_WAIT / 1000} s`;
  throw new SystemError(`${rlocs.join(" or ")} is not an address of this machine, ${waited}`, {
    code: "EADDRNOTAVAIL",
    remedy: "check rloc",
  });
}
