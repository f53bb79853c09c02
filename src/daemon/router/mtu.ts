/** How much of the RLOC network's MTU is left for the site's packets. */

import type { Address } from "../../wire/address.ts";
import { tunnelMtu } from "../../wire/data-header.ts";

/** The largest packet that fits in a tunnel from each of `rlocs`. */
export function innerMtu(mtu: number, rlocs: readonly Address[]): number {
  return Math.min(...rlocs.map(({ family }) => tunnelMtu(mtu, family)));
}
