/** Which prefixes a Refresh asks for (reliable transport draft, section 7.1.4). */

import type { Prefix } from "../wire/prefix.ts";
import { type Refresh, RefreshScope } from "../wire/reliable.ts";

export function inScope({ scope, prefix }: Refresh, eid: Prefix): boolean {
  if (!prefix) return true;
  if (prefix.instance !== eid.instance) return false;
  if (scope === RefreshScope.instance) return true;
  if (scope === RefreshScope.family) return prefix.family === eid.family;
  return scope === RefreshScope.covered ? prefix.covers(eid) : prefix.equals(eid);
}
