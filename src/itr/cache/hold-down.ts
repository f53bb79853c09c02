/**
 * Withdrawn mappings that a plain xTR would hold. An ETR that restarts deregisters, and a plain xTR
 * never hears of that; so if the ETR comes back before the mapping system says so, they return.
 */

import { TokenBucket } from "../../host/token-bucket.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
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
import type { Context } from "../context.ts";
import { Backoff } from "../freshness/backoff.ts";
import type { Probes } from "../probing/probes.ts";
import { inquire, questionOn } from "../probing/verification.ts";
import type { Advertiser } from "../sidecar/advertiser.ts";
import {
  type Arrival,
  type CacheListener,
  isFirstHand,
  isVerdict,
  Origin,
  type Removal,
} from "./events.ts";
import { CacheImport } from "./import.ts";
import { Mark, State } from "./states.ts";

interface Shelved {
  readonly mapping: Mapping;
  readonly source: Address | undefined;
  readonly expires: number;
  /** When it leaves the shelf. */
  readonly until: number;
  readonly backoff: Backoff;
  /** Its ETRs have been silent. One that speaks for it all along was overruled on purpose. */
  wasAway: boolean;
  /** Until this time it is looked after without packets. Those of an xTR do not come this way. */
  readonly watchedUntil: number;
}

const MAX_SHELVED = 4096;
const MAX_PARTS = 1024;
const INQUIRY_RATE = { perSecond: 20, burst: 100 };

/** Its next packet may come only when the ETR is back, too late to see that it was away. */
const FIRST_WATCH = 3000;
const LONGEST_STAY = 10 * MINUTE;

export class HoldDown implements CacheListener {
  readonly #context: Context;
  readonly #probes: Probes;
  readonly #advertiser: Advertiser;
  readonly #bucket: TokenBucket;
  readonly #shelved = new PrefixMap<Shelved>();
  /** Oldest first. */
  readonly #order = new Set<Shelved>();

  constructor(context: Context, probes: Probes, advertiser: Advertiser) {
    this.#context = context;
    this.#probes = probes;
    this.#advertiser = advertiser;
    this.#bucket = new TokenBucket(context.host.clock);
    context.cache.listeners.add(this);
  }

  readonly checkpoint: Checkpoint<"shelf"> = {
    name: "shelf",
    save: () =>
      Array.from(this.#order, ({ mapping, source, expires, until, watchedUntil, wasAway }) => ({
        mapping: recordsToText([mapping]),
        source: source?.toString(),
        times: [expires, until, watchedUntil],
        wasAway,
      })),
    restore: (saved, { shift }) => {
      for (const { mapping: text, source: address, times, wasAway } of saved) {
        const [mapping] = recordsFromText(text, readMapping);
        const [expires, until, watchedUntil] = times.map((time) => time + shift);
        const source = address === undefined ? undefined : parseAddress(address);
        this.#put({ mapping, source, expires, until, watchedUntil, wasAway });
      }
    },
  };

  leaving(slot: number, cause: Removal): void {
    const { cache, settings } = this.#context;
    if (!isVerdict(cause) || settings.probeInterval === undefined) return;
    if (!cache.isPositive(slot) || cache.hasMark(slot, Mark.placeholder)) return;
    if (cache.usesOf(slot) === 0 && !cache.isEstablished(slot)) return;
    const mapping = cache.recordWithTtl(slot, 1);
    const expires = cache.expiryOf(slot);
    const until = Math.min(expires, cache.now() + LONGEST_STAY);
    const source = cache.sourceOf(slot);
    const watched = cache.stateOf(slot) !== State.solicited && this.#advertiser.holds(mapping.eid);
    const watchedUntil = cache.now() + (watched ? REGISTRATION_GRACE : FIRST_WATCH);
    const wasAway = cache.hasDispute(slot) && cause === "lapsed";
    this.#put({ mapping, source, expires, until, watchedUntil, wasAway });
  }

  #put(fields: Omit<Shelved, "backoff">): void {
    const shelved = { ...fields, backoff: new Backoff() };
    this.#drop(this.#shelved.get(shelved.mapping.eid));
    if (this.#order.size >= MAX_SHELVED) this.#drop(this.#order.values().next().value);
    this.#shelved.set(shelved.mapping.eid, shelved);
    this.#order.add(shelved);
  }

  learned(records: Iterable<Mapping>, { origin, placeholder, part }: Arrival): void {
    if (this.#order.size === 0 || placeholder || part) return;
    const { cache } = this.#context;
    for (const { eid, locators } of records) {
      const shelved = locators.count > 0 ? this.#shelved.get(eid) : undefined;
      if (!shelved) continue;
      this.#drop(shelved);
      // It is back as it was, and a plain xTR has held it all along.
      const slot = cache.table.find(eid);
      if (slot !== NONE && isFirstHand(origin) && cache.agreesWith(slot, shelved.mapping)) {
        cache.mark(slot, Mark.established);
      }
    }
  }

  /** Drops what is inside `prefix` or covers it, or else all. */
  clear(prefix?: Prefix): void {
    for (const shelved of this.#order) {
      const { eid } = shelved.mapping;
      if (!prefix || prefix.overlaps(eid)) this.#drop(shelved);
    }
  }

  sweep(): void {
    const now = this.#context.cache.now();
    for (const shelved of this.#order) {
      if (shelved.until <= now) this.#drop(shelved);
      else if (now < shelved.watchedUntil) this.#lookAfter(shelved);
    }
  }

  /** There is traffic for `destination`. */
  wanted(destination: Prefix): void {
    const shelved = this.#order.size > 0 ? this.#shelved.match(destination) : undefined;
    if (shelved) this.#lookAfter(shelved);
  }

  #lookAfter(shelved: Shelved): void {
    const now = this.#context.host.clock.now();
    if (!shelved.backoff.isDue(now, "urgent") || !this.#bucket.take(INQUIRY_RATE)) return;
    shelved.backoff.asked(now);
    const question = questionOn(shelved.mapping, shelved.mapping.eid.length);
    inquire(this.#context.host.clock, this.#probes, question, (finding) => {
      if (!this.#order.has(shelved)) return;
      if (finding === "silent") return void (shelved.wasAway = true);
      // An ETR that is stopping may still answer.
      if (finding === "vouched" && !shelved.wasAway && now < shelved.watchedUntil) return;
      this.#drop(shelved);
      if (finding === "vouched" && shelved.wasAway) this.#restore(shelved);
    });
  }

  #restore({ mapping, source, expires }: Shelved): void {
    const { cache } = this.#context;
    const match = cache.table.match(mapping.eid);
    // An order to drop is the operator's will.
    if (match !== NONE && cache.actionOf(match) >= Action.drop) return;
    // What took its place may have come in parts, which would hide it.
    for (const inner of cache.table.slots(mapping.eid).take(MAX_PARTS).toArray()) {
      if (cache.hasMark(inner, Mark.part)) cache.removeAlone(inner, "outdated");
    }
    const arrival = { origin: Origin["map-reply"], source, current: true, quiet: true };
    const session = new CacheImport(cache, arrival);
    session.add(
      [{ ...mapping, ttl: Math.ceil((expires - cache.now()) / MINUTE) + 1 }],
      () => expires - cache.now(),
    );
    session.close();
    const slot = cache.table.find(mapping.eid);
    if (slot !== NONE) cache.lower(slot, "doubt");
  }

  #drop(shelved: Shelved | undefined): void {
    if (shelved && this.#order.delete(shelved)) this.#shelved.delete(shelved.mapping.eid);
  }
}
