/** What a TTL of one minute means: the mapping system expects the answer to change soon. */

import { Action, type MappingRecord, MINUTE } from "../wire/record.ts";

/** The TTL, in minutes, of an answer that may soon change. */
export const SHORT_TTL = 1;

/**
 * How long a restarted Map-Server may go without hearing from a live ETR: RFC 9301's timeout for a
 * registration.
 */
export const REGISTRATION_GRACE = 3 * MINUTE;

/** Whether the mapping system itself does not expect `record` to hold for long. */
export function hasShortTtl(record: MappingRecord): boolean {
  return record.ttl === SHORT_TTL;
}

/** Whether `record` says that there is no mapping. A record with a drop action does not. */
export function meansNoMapping(record: MappingRecord): boolean {
  return record.locators.count === 0 && record.action < Action.drop;
}

/** "Nobody is registered here just now" (RFC 9301 section 8.3). */
export function meansUnregistered(record: MappingRecord): boolean {
  return hasShortTtl(record) && meansNoMapping(record);
}

export function withShortTtl<R extends MappingRecord>(record: R): R {
  return { ...record, ttl: Math.min(record.ttl, SHORT_TTL) };
}
