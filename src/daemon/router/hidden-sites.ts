/** Finds a LISP site whose packets never enter the TUN device, as the machine has its network too. */

import { type Problem, problem } from "../../control/health/problem.ts";
import type { CacheView } from "../../itr/cache/view.ts";
import { NONE } from "../../table/columns.ts";
import type { Prefix } from "../../wire/prefix.ts";

/** Only worth knowing, since a direct link to another site may be meant. */
export function hiddenSites(networks: readonly Prefix[], cache: CacheView): Problem[] {
  const hidden = networks.find((network) => {
    const slot = cache.table.find(network);
    return slot !== NONE && cache.recordWithTtl(slot, 0).locators.rlocs().length > 0;
  });
  if (!hidden) return [];
  const message = `${hidden} is a network of this machine, and another LISP site's prefix`;
  return [problem("site_hidden", message)];
}
