/**
 * The hold-down of withdrawn mappings that a plain xTR would still have.
 *
 * An ETR that restarts deregisters, and a plain xTR never hears of that. The agent does, and removes
 * the entry. So the mapping is kept here, and its ETRs are probed while there is traffic for it. If
 * they fall silent and then speak for the mapping again, it returns to the map-cache without waiting
 * for the mapping system, which may be down. Unlike RIP's hold-down, this one blocks no new mapping.
 */

import { Timer } from "../../host/clock.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { REGISTRATION_GRACE, SHORT_TTL } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import {
  Action,
  type Mapping,
  MINUTE,
  readMapping,
  recordsFromText,
  recordsToText,
} from "../../wire/record.ts";
import { parseAddress } from "../../wire/text.ts";
import {
  type Effect,
  provesWrong,
  type Removal,
  type Removed,
  type VerificationResult,
} from "./events.ts";
import { CacheImport, type ImportTarget } from "./import.ts";
import type { Internals } from "./internals.ts";
import { RetryPace } from "./retry-pace.ts";
import { isFirstHand, Mark, Origin, State } from "./states.ts";
import { etrsOf } from "./withdrawal-checks.ts";

type HoldDownState =
  /** The mapping was withdrawn on purpose. An ETR that speaks for it all along has been overruled. */
  | "withdrawn"
  /** The mapping system does not list this copy. The copy returns only if a resolver may have restarted. */
  | "unlisted"
  /** An SMR from somebody other than the ETR has ended the mapping, by an answer that merely omits it. The Map-Server may have forgotten it. */
  | "omitted"
  /** The ETRs have been silent, so their next word brings the mapping back. */
  | "etrs-away";

interface HeldDown {
  readonly mapping: Mapping;
  readonly source: Address | undefined;
  readonly expires: number;
  /** When the hold-down ends. */
  readonly until: number;
  /** Until this time the ETRs are probed without any packet. Those of an xTR do not come this way. */
  readonly probedUntil: number;
  readonly pace: RetryPace;
  state: HoldDownState;
}

const MAX_HELD_DOWN = 4096;
const LONGEST_HOLD_DOWN = 10 * MINUTE;
/** The next packet may come only when the ETR is back, too late to see that it was away. */
const FIRST_PROBING = 3000;
const REVIEW_INTERVAL = 250;
const PROBE_RATE = { perSecond: 20, burst: 100 };
/** The parts of other records that a returning mapping removes. */
const MAX_PARTS = 1024;

export class HoldDown {
  readonly #internals: Internals;
  readonly #target: ImportTarget;
  readonly #bucket: TokenBucket;
  readonly #timer: Timer;
  readonly #byPrefix = new PrefixMap<HeldDown>();
  /** Oldest first. */
  readonly #all = new Set<HeldDown>();

  constructor(internals: Internals, target: ImportTarget) {
    this.#internals = internals;
    this.#target = target;
    this.#bucket = new TokenBucket(internals.host.clock);
    this.#timer = new Timer(internals.host.clock, () => internals.change(() => this.#review()));
  }

  readonly checkpoint: Checkpoint<"shelf"> = {
    name: "shelf",
    revision: () => this.#byPrefix.revision,
    save: () =>
      Array.from(this.#all, ({ mapping, source, expires, until, probedUntil, state }) => ({
        mapping: recordsToText([mapping]),
        source: source?.toString(),
        times: [expires, until, probedUntil],
        state,
      })),
    restore: (saved, { shift }) =>
      this.#internals.change(() => {
        for (const { mapping: text, source: address, times, ...rest } of saved) {
          const [mapping] = recordsFromText(text, readMapping);
          const [expires, until, probedUntil] = times.map((time) => time + shift);
          const source = address === undefined ? undefined : parseAddress(address);
          const state = rest.state ?? (rest.wasAway ? "etrs-away" : "withdrawn");
          this.#begin({ mapping, source, expires, until, probedUntil, state });
        }
      }),
  };

  get size(): number {
    return this.#all.size;
  }

  /** Whether a mapping in hold-down covers `prefix`, or lies inside it. */
  overlaps(prefix: Prefix): boolean {
    const { table } = this.#byPrefix;
    return table.size > 0 && (table.match(prefix) !== NONE || table.hasAnyIn(prefix));
  }

  removed({ entry, cause }: Effect<"removed">): void {
    const { cache, around } = this.#internals;
    const { record, source, expires } = entry;
    if (!provesWrong(cause) || around.settings().probeInterval === undefined) return;
    if (!entry.positive || entry.placeholder || !entry.used && !entry.everConfirmed) return;
    const state = firstState(entry, cause);
    // An SMR from the mapping's own ETR would have reached a plain xTR too.
    const forXtr = (entry.state !== State.solicited || state === "omitted") &&
      around.xtrs().holds(record.eid);
    const item = this.#begin({
      mapping: { ...record, ttl: SHORT_TTL },
      source,
      expires,
      until: cache.now() + LONGEST_HOLD_DOWN,
      probedUntil: cache.now() +
        (forXtr || state === "unlisted" ? REGISTRATION_GRACE : FIRST_PROBING),
      state,
    });
    if (state === "omitted") this.#probe(item);
  }

  /** A new mapping for the prefix ends its hold-down. */
  learned({ records, arrival: { origin, placeholder, part } }: Effect<"learned">): void {
    if (this.size === 0 || placeholder || part) return;
    const { cache } = this.#internals;
    for (const { eid, locators } of records) {
      const item = locators.count > 0 ? this.#byPrefix.get(eid) : undefined;
      const slot = item ? cache.table.find(eid) : NONE;
      if (!item || slot === NONE) continue;
      this.#end(item);
      this.#removeParts(eid);
      // The mapping is back as it was, and a plain xTR has held it all along.
      if (isFirstHand(origin) && cache.agreesWith(slot, item.mapping)) {
        cache.mark(slot, Mark.everConfirmed);
      }
    }
  }

  /** Ends the hold-downs inside `prefix` and those that cover it, or else all. */
  clear(prefix?: Prefix): void {
    for (const item of this.#all) if (!prefix || prefix.overlaps(item.mapping.eid)) this.#end(item);
  }

  stop(): void {
    this.#timer.stop();
  }

  /** There is traffic for `destination`. */
  used(destination: Prefix): void {
    const item = this.size > 0 ? this.#byPrefix.match(destination) : undefined;
    if (item) this.#probe(item);
  }

  #review(): void {
    const now = this.#internals.cache.now();
    for (const item of this.#all) {
      if (item.until <= now) this.#end(item);
      else if (now < item.probedUntil) this.#probe(item);
    }
    if (this.size > 0) this.#timer.start(REVIEW_INTERVAL);
  }

  #begin(fields: Omit<HeldDown, "pace">): HeldDown {
    const item = { ...fields, pace: new RetryPace() };
    const { eid } = item.mapping;
    this.#end(this.#byPrefix.get(eid));
    if (this.size >= MAX_HELD_DOWN) this.#end(this.#all.values().next().value);
    this.#byPrefix.set(eid, item);
    this.#all.add(item);
    this.#timer.ensure(REVIEW_INTERVAL);
    this.#internals.cache.emit({ kind: "hold-down", eid });
    return item;
  }

  #end(item: HeldDown | undefined): void {
    if (!item || !this.#all.delete(item)) return;
    this.#byPrefix.delete(item.mapping.eid);
    this.#internals.cache.emit({ kind: "hold-down", eid: item.mapping.eid });
  }

  #probe(item: HeldDown): void {
    const { host, cache, change } = this.#internals;
    const { pace, mapping: { eid } } = item;
    const now = host.clock.now();
    const urgency = item.state === "unlisted" && !this.#mayReturn(item) ? "relaxed" : "urgent";
    if (!pace.isDue(now, urgency) || !this.#bucket.take(PROBE_RATE)) return;
    pace.asked(now);
    const done = (result: VerificationResult): void =>
      change(() => this.#conclude(item, result, now));
    cache.emit({
      kind: "verify",
      eid,
      locators: etrsOf(item.mapping).locators,
      shortest: eid.length,
      // An SMR has ended this mapping. If any ETR no longer has the mapping, that SMR was right.
      unanimous: item.state === "omitted",
      done,
    });
  }

  #conclude(item: HeldDown, result: VerificationResult, probedAt: number): void {
    const { cache } = this.#internals;
    const { mapping: { eid }, state } = item;
    if (!this.#all.has(item) || result === "unreachable") return;
    if (result === "denied") return this.#end(item);
    if (result === "silent") {
      item.state = "etrs-away";
      return state === item.state ? undefined : this.#byPrefix.set(eid, item);
    }
    if (this.#mayReturn(item) && item.expires > cache.now()) {
      this.#end(item);
      return this.#restore(item);
    }
    // An ETR that is stopping may still answer for a moment.
    if (state !== "etrs-away" && probedAt >= item.probedUntil) return this.#end(item);
    // The Map-Server may come to list what the ETR has, and would send no SMR for that.
    if (state !== "withdrawn") cache.emit({ kind: "query", eid, reason: "hold-down" });
  }

  #mayReturn({ state }: HeldDown): boolean {
    const { cache } = this.#internals;
    return state === "unlisted" ? cache.now() < cache.restartGraceUntil : state !== "withdrawn";
  }

  #restore({ mapping, source, expires, state }: HeldDown): void {
    const { cache } = this.#internals;
    const match = cache.table.match(mapping.eid);
    // An order to drop is the operator's will.
    if (match !== NONE && cache.actionOf(match) >= Action.drop) return;
    this.#removeParts(mapping.eid);
    const arrival = { origin: Origin["map-reply"], source, current: true, skipJournal: true };
    // Only a restart explains an omission, and only until every ETR has registered again.
    const left = Math.min(
      expires - cache.now(),
      state === "etrs-away" ? Infinity : REGISTRATION_GRACE,
    );
    const returning = new CacheImport(this.#target, arrival);
    returning.add([{ ...mapping, ttl: Math.ceil(left / MINUTE) + 1 }], () => left);
    returning.close();
    const slot = cache.table.find(mapping.eid);
    if (slot !== NONE) cache.invalidate(slot, "may-have-changed");
  }

  /** The covering record may be cached in parts inside `eid`, which would hide the returning mapping. */
  #removeParts(eid: Prefix): void {
    const { cache } = this.#internals;
    for (const inner of cache.table.slots(eid).take(MAX_PARTS).toArray()) {
      if (cache.hasMark(inner, Mark.part)) cache.removeAlone(inner, "outdated");
    }
  }
}

function firstState({ state, everConfirmed, omitted }: Removed, cause: Removal): HoldDownState {
  if (cause === "lapsed") return state === State.disputed ? "etrs-away" : "unlisted";
  return omitted && everConfirmed ? "omitted" : "withdrawn";
}
