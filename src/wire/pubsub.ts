/** What both ends of a subscription (RFC 9437) work out from its messages. */

import { Address } from "./address.ts";
import { MAX_DATA_INSTANCE } from "./data-header.ts";
import type { MapRequest } from "./map-request.ts";
import { Prefix } from "./prefix.ts";
import {
  Action,
  bestMatch,
  lifetimeOf,
  type Mapping,
  type MappingRecord,
  MINUTE,
} from "./record.ts";

/** Section 5, for a prefix that has no mapping. */
const TEMPORARY_TIME = 15 * MINUTE;

/**
 * Canaries: prefixes that an agent subscribes to in order to test a Map-Server. They are in
 * instances that no packet can name.
 */
export const CANARIES: readonly Prefix[] = [1, 2].map((above) =>
  new Prefix(MAX_DATA_INSTANCE + above, 4, 32)
);

export function isCanary(eid: Prefix): boolean {
  return CANARIES.some((each) => each.instance === eid.instance);
}

/** Section 5: the N bit, and no ITR-RLOC. */
export function unsubscribes({ notify, itrRlocs }: MapRequest): boolean {
  return notify !== undefined && itrRlocs.length === 1 && !(itrRlocs[0] instanceof Address) &&
    itrRlocs[0].bytes.length === 2;
}

/** Section 5: how a Map-Server refuses a subscription, or says that it has removed one. */
export function isRefusal({ locators, action }: MappingRecord): boolean {
  return locators.count === 0 &&
    (action === Action["drop-policy-denied"] || action === Action["drop-auth-failure"]);
}

/** A subscription is to the mapping that answers it, or to what was asked for if that is wider. */
export function subscribedPrefix(asked: Prefix, answer: readonly Mapping[]): Prefix {
  return (bestMatch(answer, asked)?.eid ?? asked).masked();
}

/** A subscription lasts as long as the subscriber may cache the records that it was sent. */
export function subscriptionTime(records: readonly Mapping[]): number {
  return Math.max(TEMPORARY_TIME, ...records.map(lifetimeOf));
}
