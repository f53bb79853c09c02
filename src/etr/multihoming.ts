/** What an ETR registers when it has several RLOCs, or is being drained. */

import { Address, isAmong } from "../wire/address.ts";
import { LocatorSet, UNUSABLE_PRIORITY } from "../wire/locators.ts";
import type { XtrIdentity } from "../wire/map-register.ts";
import type { EtrSettings } from "./settings.ts";

/**
 * `settings` with the R bit cleared on the RLOCs that are `lost` (RFC 9301 section 5.4). Those
 * RLOCs stay in the record, so that decapsulation filters still admit them, and a merge uses our R
 * bit and not another ETR's. Their priority changes too, since Open Overlay Router's Map-Server
 * overlooks a change of the R bit alone.
 */
export function withoutLost(settings: EtrSettings, lost: readonly Address[]): EtrSettings {
  if (lost.length === 0) return settings;
  const database = settings.database.map((record) => ({
    ...record,
    locators: LocatorSet.of(
      record.locators.list().map((locator) => {
        const gone = locator.address instanceof Address && isAmong(lost, locator.address);
        return gone ? { ...locator, reachable: false, priority: UNUSABLE_PRIORITY } : locator;
      }),
    ),
  }));
  return { ...settings, database };
}

/** Without an xTR-ID, a Map-Server takes each address that we register from for another ETR. */
export function withIdentity(settings: EtrSettings, identity: XtrIdentity): EtrSettings {
  const mapServers = settings.mapServers
    .map((server) => ({ ...server, identity: server.identity ?? identity }));
  return { ...settings, mapServers };
}

/** ITRs turn to any other locator, and still use this one if the site has no other. */
const LAST_RESORT = UNUSABLE_PRIORITY - 1;

/**
 * `settings` with `rlocs` ranked last. A service address keeps its rank, as it moves to another
 * agent.
 */
export function demoted(settings: EtrSettings, rlocs: readonly Address[]): EtrSettings {
  const database = settings.database.map((record) => ({
    ...record,
    locators: LocatorSet.of(
      record.locators.list().map((locator) => {
        const own = locator.address instanceof Address && isAmong(rlocs, locator.address);
        return own ? { ...locator, priority: Math.max(locator.priority, LAST_RESORT) } : locator;
      }),
    ),
  }));
  return { ...settings, database };
}
