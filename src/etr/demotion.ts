/** The database of an ETR that is being drained. */

import { Address, isAmong } from "../wire/address.ts";
import { LocatorSet, UNUSABLE_PRIORITY } from "../wire/locators.ts";
import type { EtrSettings } from "./settings.ts";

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
