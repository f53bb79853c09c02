/** Finds a LISP site whose packets never enter the TUN device, as the machine has its network too. */

import type { HostProblem } from "../../control/status-fields.ts";
import type { CacheView } from "../../itr/cache/view.ts";
import { NONE } from "../../table/columns.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { routesNote } from "./site-reach.ts";

/** Only worth knowing, since a direct link to another site may be meant. */
export function hiddenSites(networks: readonly Prefix[], cache: CacheView): HostProblem[] {
  const hidden = networks.find((network) => {
    const slot = cache.table.find(network);
    return slot !== NONE && cache.recordWithTtl(slot, 0).locators.rlocs().length > 0;
  });
  if (!hidden) return [];
  return [routesNote(
    `${hidden} is a network of this machine, and another LISP site's prefix`,
    "its packets take no tunnel; if that site has moved, remove the address here",
  )];
}
