/** What a Map-Reply does to the map-cache: to the entries that it lists, and to those it omits. */

import { NONE } from "../../table/columns.ts";
import {
  hasShortTtl,
  meansNoMapping,
  meansUnregistered,
  SHORT_TTL,
} from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { bestMatch, lifetimeOf, type Mapping } from "../../wire/record.ts";
import { Origin } from "./events.ts";
import { importMessage } from "./import.ts";
import type { MapCache } from "./map-cache.ts";
import { Mark, State } from "./states.ts";

export interface Answer {
  readonly asked: readonly Prefix[];
  readonly records: readonly Mapping[];
  readonly source: Address;
  /** It was asked for because of an SMR. */
  readonly solicited?: boolean;
  /** The entry that it disowns has lost its dispute. */
  readonly conceded?: boolean;
  /** See `Arrival.nonLisp`. */
  readonly nonLisp?: boolean;
}

/** Takes the mapping system's answer, and drops what it outdates. */
export function importAnswer(cache: MapCache, answer: Answer): void {
  const { asked, records, source, nonLisp } = answer;
  const { table } = cache;
  const quiet = asked.length > 0 && asked.every((eid) => {
    const slot = table.match(eid);
    return slot !== NONE && cache.stateOf(slot) === State.challenged;
  });
  /** By record: the EIDs that it is the best match for. */
  const served = new Map<Mapping, Prefix[]>();
  const contested = new Set<Mapping>();
  for (const eid of asked) {
    const best = bestMatch(records, eid) ?? bestMatch(records, eid.firstHost());
    if (!best) continue;
    const outcome = clearWay(cache, answer, eid, best);
    if (outcome !== "clear") contested.add(best);
    if (!served.has(best)) served.set(best, []);
    if (outcome !== "blocked") served.get(best)!.push(eid);
  }

  const arrival = { origin: Origin["map-reply"], source, current: true, quiet, nonLisp };
  const whole: Mapping[] = [];
  const partial: Mapping[] = [];
  for (const record of records.toSorted((a, b) => b.eid.length - a.eid.length)) {
    if (!served.has(record) && isKnown(cache, record)) continue;
    const weak = contested.has(record) || hasShortTtl(record) || record.locators.count === 0;
    const harms = served.get(record)?.length === 0 ||
      contested.has(record) && meansNoMapping(record) && record.ttl > SHORT_TTL ||
      partial.some(({ eid }) => record.eid.covers(eid)) ||
      weak && record.ttl > 0 && omitsMapping(cache, records, record);
    (harms ? partial : whole).push(record);
  }
  for (const record of whole) reviewOmitted(cache, records, record);
  importMessage(cache, whole, arrival);
  // Only the part around the EID is kept, which touches nothing else that the record covers.
  for (const record of partial) {
    for (const eid of served.get(record) ?? []) {
      const part = partAround(cache, records, record, eid.firstHost());
      const held = table.find(part);
      if (held !== NONE && !cache.agreesWith(held, record)) continue;
      importMessage(cache, [{ ...record, eid: part }], {
        ...arrival,
        // A long negative answer that displaces mappings may come from a mistyped site.
        placeholder: hasShortTtl(record) || meansNoMapping(record),
        part: part.length > record.eid.length,
      });
    }
  }
}

/** The widest part of `record` around `host` that holds no other entry, and no other record. */
function partAround(
  cache: MapCache,
  records: readonly Mapping[],
  record: Mapping,
  host: Prefix,
): Prefix {
  let length = Math.max(cache.table.uniformAround(host).length, record.eid.length);
  const isInside = ({ eid }: Mapping): boolean =>
    eid.length > length && host.masked(length).covers(eid);
  while (records.some(isInside)) length++;
  return host.masked(length);
}

/** A more-specific shares the shortest TTL of its family, which is no reason to forget it sooner. */
function isKnown(cache: MapCache, record: Mapping): boolean {
  const slot = cache.table.find(record.eid);
  return slot !== NONE && cache.standingOf(slot) === "confirmed" && record.ttl > 0 &&
    cache.agreesWith(slot, record) && cache.expiryOf(slot) > cache.now() + lifetimeOf(record);
}

function familyOf(records: readonly Mapping[], best: Mapping): Mapping[] {
  return records.filter(({ eid }) => best.eid.covers(eid));
}

/** Removes the entries for `eid` that `best` disowns, unless one of them is defended. */
function clearWay(
  cache: MapCache,
  answer: Answer,
  eid: Prefix,
  best: Mapping,
): "clear" | "cleared" | "blocked" {
  const { table } = cache;
  const vacancy = meansUnregistered(best) &&
    !answer.records.some((each) => each.locators.count > 0 && each.eid.covers(best.eid));
  let outcome: "clear" | "cleared" = "clear";
  let { solicited = false, conceded = false } = answer;
  for (let slot = table.match(eid); slot !== NONE; slot = table.match(eid)) {
    const excess = table.lengthOf(slot) - best.eid.length;
    solicited ||= cache.stateOf(slot) === State.solicited;
    const agrees = cache.agreesWith(slot, best);
    if (cache.hasMark(slot, Mark.placeholder)) {
      const repeated = excess >= 0 && agrees;
      if (repeated && hasShortTtl(best)) break;
      // It is not renewed, so a long negative answer is believed once it has lasted.
      if (repeated && meansNoMapping(best) && cache.isUsable(slot) && !solicited) return "blocked";
      // A covering mapping stays right for the rest, but a vacancy is no longer one.
      if (excess >= 0 || !cache.isPositive(slot)) cache.removeAlone(slot, "outdated");
      break;
    }
    const disowned = excess > 0 || vacancy && cache.isPositive(slot) ||
      excess === 0 && !agrees && hasShortTtl(best) && cache.outlastsShortTtl(slot);
    if (!disowned) {
      // The answer has only a part of the prefix that was asked for. The rest may be gone.
      if (solicited && excess < 0 && table.lengthOf(slot) === eid.length) {
        cache.remove(slot, "withdrawn");
      } else if (
        excess < 0 && !agrees && cache.stateOf(slot) > State.followed && !cache.isEstablished(slot)
      ) {
        // The copy lacked this more-specific, and may lack others.
        cache.remove(slot, "evicted");
      }
      break;
    }
    if (agrees) {
      // It routes the same, so it is only folded in; but a provisional answer shortens nothing.
      if (
        hasShortTtl(best) && cache.outlastsShortTtl(slot) && !solicited && cache.isUsable(slot)
      ) {
        if (cache.stateOf(slot) <= State.followed) cache.lower(slot, "doubt");
        return "blocked";
      }
      cache.removeAlone(slot, "evicted");
      outcome = "cleared";
      continue;
    }
    const firm = !hasShortTtl(best) || excess === 0 && !vacancy;
    const concede = (): void =>
      importAnswer(cache, {
        ...answer,
        asked: [eid],
        records: familyOf(answer.records, best),
        conceded: true,
      });
    const defensible = !conceded && !solicited && cache.isPositive(slot) && cache.isUsable(slot) &&
      best.ttl > 0;
    if (defensible && cache.defender(slot, { firm, rival: best }, concede)) return "blocked";
    const expired = !firm && !solicited && !cache.isUsable(slot);
    if (!expired) cache.counters.corrections++;
    cache.removeAlone(slot, expired ? "expired" : solicited ? "withdrawn" : "lapsed");
    outcome = "cleared";
    // That was for this entry, not for those that cover it.
    solicited = conceded = false;
  }
  return outcome;
}

/** The entries strictly inside `record` that `records` do not list. */
function* omitted(
  cache: MapCache,
  records: readonly Mapping[],
  record: Mapping,
): Generator<number> {
  const { table } = cache;
  const cursor = table.cursor(record.eid);
  for (let slot = cursor.next(); slot !== NONE; slot = cursor.next()) {
    if (table.lengthOf(slot) === record.eid.length) return;
    const prefix = table.prefixOf(slot);
    if (!records.some(({ eid }) => eid.equals(prefix))) yield slot;
  }
}

function omitsMapping(cache: MapCache, records: readonly Mapping[], record: Mapping): boolean {
  return omitted(cache, records, record).some((slot) =>
    cache.isPositive(slot) && !cache.hasMark(slot, Mark.placeholder) && cache.isUsable(slot) &&
    !cache.agreesWith(slot, record)
  );
}

/** Some Map-Servers omit more-specifics, so one that is not listed is doubted, not dropped. */
function reviewOmitted(cache: MapCache, records: readonly Mapping[], record: Mapping): void {
  for (const slot of omitted(cache, records, record)) {
    if (cache.hasMark(slot, Mark.placeholder)) continue;
    if (cache.expiryOf(slot) <= cache.now()) cache.remove(slot, "expired");
    else if (cache.stateOf(slot) <= State.followed) cache.lower(slot, "doubt");
  }
}
