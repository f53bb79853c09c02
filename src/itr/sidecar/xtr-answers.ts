/** What the map-cache lets an xTR be told, by the standing of its entries. */

import { answerFrom } from "../../table/answer.ts";
import { NONE } from "../../table/columns.ts";
import { hasShortTtl, meansNoMapping, SHORT_TTL } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import { LocatorSet } from "../../wire/locators.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { digestOf, type Mapping, mapping, sizeOf } from "../../wire/record.ts";
import type { CacheView } from "../cache/view.ts";
import { CHECK_INTERVAL } from "../reasons.ts";
import type { AdvertisedTable } from "./advertised.ts";

/** An entry is news for this long: the least time between two requests for it. */
const NEWS = 1000;

/** An answer from confirmed entries alone, with the TTL that they have left at time `now`. */
export function confirmedAnswer(
  cache: CacheView,
  eid: Prefix,
  room: number,
  now: number,
): Mapping[] | undefined {
  const recordAt = (slot: number): Mapping | undefined => confirmedRecord(cache, slot, now);
  const answer = answerFrom({ table: cache.table, recordAt }, eid, room);
  // An unconfirmed more-specific narrows the answer. The xTR would then drop the rest of `eid`.
  if (answer && !coversAll(answer, eid) && coversAll(shortAnswer(cache, eid, room), eid)) {
    return undefined;
  }
  return withOwnTtls(cache, answer, now);
}

function coversAll(answer: readonly Mapping[] | undefined, eid: Prefix): boolean {
  return answer?.at(-1)?.eid.covers(eid) === true;
}

/** An answer from whatever packets would be forwarded by, for a minute. */
export function shortAnswer(cache: CacheView, eid: Prefix, room: number): Mapping[] | undefined {
  const recordAt = (slot: number): Mapping | undefined =>
    cache.isUsable(slot) ? cache.recordWithTtl(slot, SHORT_TTL) : undefined;
  return withOwnTtls(cache, answerFrom({ table: cache.table, recordAt }, eid, room), cache.now());
}

function confirmedRecord(cache: CacheView, slot: number, now: number): Mapping | undefined {
  if (cache.standingOf(slot, now) !== "confirmed") return undefined;
  const age = now - cache.learnedAt(slot);
  // Rounding down would halve a TTL of two minutes, and many routers lose packets at each expiry.
  return cache.recordAt(slot, age < CHECK_INTERVAL ? cache.learnedAt(slot) : now) ??
    (age < NEWS ? cache.recordWithTtl(slot, SHORT_TTL) : undefined);
}

/**
 * In an answer for one minute, the confirmed more-specifics keep their TTLs. The xTR may hold them
 * already, and would lose them after that minute. Each still outlives none of its own more-specifics.
 */
function withOwnTtls(
  cache: CacheView,
  answer: Mapping[] | undefined,
  now: number,
): Mapping[] | undefined {
  if (!answer || answer.length === 1 || !hasShortTtl(answer.at(-1)!)) return answer;
  const ttls = answer.map(({ eid }) =>
    confirmedRecord(cache, cache.table.find(eid), now)?.ttl ?? SHORT_TTL
  );
  return answer.map((record, index) => {
    const inside = ttls.filter((_, other) => record.eid.covers(answer[other].eid));
    return index === answer.length - 1 ? record : { ...record, ttl: Math.min(...inside) };
  });
}

/**
 * `answer`, for an EID that is known to be outside LISP. With a TTL of one minute, a router would
 * take the EID for an unregistered site's, and keep its packets off the default route.
 */
export function asNonLisp(answer: Mapping[]): Mapping[] {
  const absences = answer.filter(meansNoMapping);
  if (absences.length !== 1 || !answer.every(({ eid }) => absences[0].eid.covers(eid))) {
    return answer;
  }
  return answer.map((record) => hasShortTtl(record) ? { ...record, ttl: SHORT_TTL + 1 } : record);
}

/** The records of a reply that concern `eid`, for when the cache did not keep them. */
export function answerIn(reply: readonly Mapping[], eid: Prefix): Mapping[] {
  const matches = reply.filter((record) => record.eid.overlaps(eid));
  return reply.filter((record) => matches.some((match) => match.eid.covers(record.eid)))
    .sort((a, b) => b.eid.length - a.eid.length)
    .map((record) => ({
      ...record,
      eid: Object.assign(record.eid.masked(), { wrapped: eid.wrapped }),
      authoritative: false,
      locators: record.locators.proxied(),
    }));
}

/**
 * `answer` for an xTR that refreshes its entry for `held`. Open Overlay Router reads only the first
 * record of such a reply, and only if that is for the very prefix which it has; it takes the
 * locators and keeps its TTL. To any other xTR, that record's TTL of 0 says to drop the entry.
 * It is `split` if it has new more-specifics, which no locators of its own would do for.
 */
export function asRefresh(
  answer: readonly Mapping[],
  held: Prefix | undefined,
  split = false,
): Mapping[] {
  const records = answer.toReversed();
  if (!held) return records;
  const best = split ? undefined : answer.find(({ eid }) => eid.covers(held));
  if (best?.eid.equals(held) && best.locators.count > 0) return records;
  const eid = Object.assign(held.masked(), { wrapped: records[0].eid.wrapped });
  return [{ ...best ?? mapping(eid, 0), eid, ttl: 0 }, ...records];
}

/**
 * `refresh`, followed by the mappings that the xTR holds above the `solicited` prefix, each with its
 * more-specifics, as far as they are unchanged and fit in `room` bytes. An xTR may drop all that covers
 * a refreshed entry, and the agent's own SMR must not cost the xTR those entries.
 */
export function withCovering(
  cache: CacheView,
  advertised: AdvertisedTable,
  refresh: Mapping[],
  solicited: Prefix,
  room: number,
): Mapping[] {
  const now = cache.now();
  let records = refresh;
  let row = advertised.match(solicited, now);
  while (row !== NONE && (row = advertised.table.parentOf(row)) !== NONE) {
    const held = advertised.table.prefixOf(row);
    const family = confirmedAnswer(cache, held, room, now) ?? shortAnswer(cache, held, room) ?? [];
    const same = advertised.until(row) > now && family.at(-1)?.eid.equals(held) &&
      digestOf(family.at(-1)!) === advertised.digestOf(row);
    const further = family.filter(({ eid }) => !records.some((each) => each.eid.equals(eid)));
    if (!same || sizeOf(records) + sizeOf(further) > room) break;
    records = [...records, ...further];
  }
  return records;
}

/** The records inside `held` that send packets elsewhere than `held` does. */
export function exceptionsIn(answer: readonly Mapping[], held: Prefix): Mapping[] {
  const best = answer.find(({ eid }) => eid.covers(held));
  return answer.filter((record) =>
    best && record.eid.length > held.length && held.covers(record.eid) &&
    digestOf(record) !== digestOf(best)
  );
}

/**
 * Open Overlay Router drops the packets of a mapping that it is left without locators for. With the
 * agent as its locator they go wherever they should, as they would through the Proxy-ETR.
 */
export function throughAgent([first, ...rest]: readonly Mapping[], agent: Address): Mapping[] {
  if (first.ttl > 0 || first.locators.count > 0) return [first, ...rest];
  const locators = LocatorSet.of([{ address: agent, priority: 1, weight: 100 }]);
  return [{ ...first, action: 0, locators }, ...rest];
}
