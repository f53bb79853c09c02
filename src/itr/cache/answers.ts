/**
 * What a Map-Reply does to the map-cache: to the entries that it lists, and to those that it omits.
 *
 * A Map-Server that has restarted answers with a negative record or a covering prefix for mappings
 * whose ETRs have yet to register again. So a record that would hide a mapping is stored only for the
 * part around the EID that was asked for, and the mapping itself gets a withdrawal check.
 */

import { NONE } from "../../table/columns.ts";
import {
  hasShortTtl,
  meansNoMapping,
  meansUnregistered,
  SHORT_TTL,
} from "../../table/short-ttl.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { bestMatch, lifetimeOf, type Mapping } from "../../wire/record.ts";
import type { Answer } from "./events.ts";
import { importMessage, type ImportTarget } from "./import.ts";
import { isDefinite, judgeAnswer } from "./rules.ts";
import { isConfirmed, Mark, Origin, State } from "./states.ts";
import type { CacheTable } from "./table.ts";

/** `checked`: the entry that the answer contradicts has failed its withdrawal check. */
export function importAnswer(target: ImportTarget, answer: Answer, checked = false): void {
  const { asked, records, source, nonLisp } = answer;
  const { cache } = target;
  const { table } = cache;
  const skipJournal = asked.length > 0 && asked.every((eid) => {
    const slot = table.match(eid);
    return slot !== NONE && cache.stateOf(slot) === State.challenged;
  });
  /** By record: the EIDs that it is the best match for. */
  const served = new Map<Mapping, Prefix[]>();
  const contested = new Set<Mapping>();
  for (const eid of asked) {
    const best = bestMatch(records, eid) ?? bestMatch(records, eid.firstHost());
    if (!best) continue;
    const outcome = clearWay(target, answer, eid, best, checked);
    if (outcome !== "clear") contested.add(best);
    if (!served.has(best)) served.set(best, []);
    if (outcome !== "blocked") served.get(best)!.push(eid);
  }

  const arrival = { origin: Origin["map-reply"], source, current: true, skipJournal, nonLisp };
  const whole: Mapping[] = [];
  const partial: Mapping[] = [];
  for (const record of records.toSorted((a, b) => b.eid.length - a.eid.length)) {
    if (!served.has(record) && isKnown(cache, record)) continue;
    // A Map-Server that has just restarted could have given this record in place of a mapping.
    const weak = contested.has(record) || hasShortTtl(record) || record.locators.count === 0;
    const wouldHideMapping = served.get(record)?.length === 0 ||
      contested.has(record) && meansNoMapping(record) && record.ttl > SHORT_TTL ||
      partial.some(({ eid }) => record.eid.covers(eid)) ||
      weak && record.ttl > 0 && omitsMapping(cache, records, record);
    (wouldHideMapping ? partial : whole).push(record);
  }
  for (const record of whole) reviewOmitted(cache, records, record);
  importMessage(target, whole, arrival);
  // Only the part around the EID is kept, which touches nothing else that the record covers.
  for (const record of partial) {
    for (const eid of served.get(record) ?? []) {
      const part = partAround(cache, records, record, eid.firstHost());
      const held = table.find(part);
      if (held !== NONE && !cache.agreesWith(held, record)) continue;
      importMessage(target, [{ ...record, eid: part }], {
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
  cache: CacheTable,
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

/** A more-specific shares the shortest TTL of its family, which is no reason to expire it sooner. */
function isKnown(cache: CacheTable, record: Mapping): boolean {
  const slot = cache.table.find(record.eid);
  return slot !== NONE && cache.standingOf(slot) === "confirmed" && record.ttl > 0 &&
    cache.agreesWith(slot, record) && cache.expiryOf(slot) > cache.now() + lifetimeOf(record);
}

/** Removes the entries for `eid` that `best` contradicts, unless one of them stays in its way. */
function clearWay(
  target: ImportTarget,
  answer: Answer,
  eid: Prefix,
  best: Mapping,
  checked: boolean,
): "clear" | "cleared" | "blocked" {
  const { cache, checks, counters } = target;
  const { table } = cache;
  const isHole = answer.records.some((each) =>
    each.locators.count > 0 && each.eid.covers(best.eid)
  );
  let outcome: "clear" | "cleared" = "clear";
  let { solicited = false } = answer;
  for (let slot = table.match(eid); slot !== NONE; slot = table.match(eid)) {
    const entry = cache.entryAt(slot);
    solicited ||= entry.state === State.solicited;
    const facts = {
      length: best.eid.length,
      askedLength: eid.length,
      agrees: cache.agreesWith(slot, best),
      ttl: best.ttl,
      noMapping: meansNoMapping(best),
      unregistered: meansUnregistered(best) && !isHole,
      solicited,
      checked,
    };
    const decision = judgeAnswer(entry, facts);
    switch (decision) {
      case "accept":
        return outcome;
      case "keep-unconfirmed":
        cache.invalidate(slot, "may-have-changed");
        return "blocked";
      case "keep":
        return "blocked";
      case "end-placeholder":
        cache.removeAlone(slot, "outdated");
        return outcome;
      case "withdraw-covering":
      case "evict-covering":
        cache.remove(slot, decision === "evict-covering" ? "evicted" : "withdrawn");
        return outcome;
      case "fold":
        cache.removeAlone(slot, "evicted");
        break;
      default: {
        const records = answer.records.filter((each) => best.eid.covers(each.eid));
        // A more-specific that has come for `eid` meanwhile is newer than this answer.
        const failed = (): void =>
          table.match(eid) === slot
            ? importAnswer(target, { ...answer, asked: [eid], records }, true)
            : cache.removeAlone(slot, "lapsed");
        const conflict = {
          definite: isDefinite(entry, facts),
          record: best,
          source: answer.source,
        };
        if (decision === "check" && checks.begin(slot, conflict, failed)) return "blocked";
        if (decision !== "expired") counters.corrections++;
        cache.removeAlone(
          slot,
          decision === "check" ? "lapsed" : decision,
          solicited && best.ttl > 0,
        );
        // The SMR or the check was for this entry, not for those that cover it.
        solicited = checked = false;
      }
    }
    outcome = "cleared";
  }
  return outcome;
}

/** The entries strictly inside `record` that `records` do not list. */
function* omitted(
  cache: CacheTable,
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

/** A placeholder, or a part of a wider record, is no mapping that a Map-Server could have forgotten. */
function omitsMapping(cache: CacheTable, records: readonly Mapping[], record: Mapping): boolean {
  return omitted(cache, records, record).some((slot) =>
    cache.isPositive(slot) && !cache.hasMark(slot, Mark.placeholder | Mark.part) &&
    cache.isUsable(slot) &&
    !cache.agreesWith(slot, record)
  );
}

/** Some Map-Servers omit more-specifics, so one that is not listed is invalidated, not removed. */
function reviewOmitted(cache: CacheTable, records: readonly Mapping[], record: Mapping): void {
  for (const slot of omitted(cache, records, record)) {
    if (cache.hasMark(slot, Mark.placeholder)) continue;
    if (cache.expiryOf(slot) <= cache.now()) cache.remove(slot, "expired");
    else if (isConfirmed(cache.stateOf(slot))) cache.invalidate(slot, "may-have-changed");
  }
}
