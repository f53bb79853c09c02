/** How an entry of the map-cache forwards, and the feed that keeps a back end of the FIB up to date. */

import { crc32 } from "node:zlib";
import { type Job, Jobs } from "../../host/jobs.ts";
import { NONE, withRow } from "../../table/columns.ts";
import { ChangedSlots } from "../../table/replication.ts";
import { scan } from "../../table/scan.ts";
import { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { Action } from "../../wire/record.ts";
import type { Context } from "../cache/context.ts";
import type { Effect } from "../cache/events.ts";
import type { CacheView } from "../cache/view.ts";
import { LocatorChoice } from "./locator-choice.ts";
import type { IsUp } from "./next-hop.ts";

export type FibAction =
  /** To one of its locators. */
  | "encapsulate"
  /** The destination is outside LISP. */
  | "native"
  /** The destination is in a LISP site that is not registered just now. */
  | "unregistered"
  /** The mapping system says to drop: with an ICMP error, or without. */
  | "reject"
  | "drop"
  /** There is no entry, or it says to send a Map-Request. */
  | "resolve";

export interface FibRoute {
  readonly prefix: Prefix;
  readonly action: FibAction;
  /**
   * The locators that share the traffic; for "native" and "unregistered", the Proxy-ETRs. If all are
   * down, they are listed all the same.
   */
  readonly nextHops: readonly { readonly address: Address; readonly weight: number }[];
  /** A locator is in an LCAF, and may ask for more than a plain tunnel to its next hop. */
  readonly inLcaf: boolean;
  /** The back end must report its first packet at once, and not only with its next counters. */
  readonly reportUse: boolean;
}

/** Forwards by the FIB outside the daemon's own path. */
export interface FibBackend {
  /** Adds the route, or replaces the one for its prefix. */
  set(route: FibRoute): void;
  delete(prefix: Prefix): void;
  /** Deletes every route. */
  clear(): void;
}

/** No event marks the end of a TTL, so a route outlives its entry by up to this long, plus one pass. */
const EXPIRY_INTERVAL = 1000;
/** Routes that are worked out in one slice. */
const SLICE = 32;

/** What a route was made from, as far as that changes with no event. 0 is for no route. */
const Basis = { usable: 1, unsettled: 2, inLcaf: 4 } as const;

/** `slot` may be `NONE`. See RFC 9301 section 5.4 for the actions of a negative entry. */
export function actionOf(cache: CacheView, slot: number): FibAction {
  if (slot === NONE) return "resolve";
  if (cache.isPositive(slot)) return "encapsulate";
  switch (cache.actionOf(slot)) {
    case Action["send-map-request"]:
      return "resolve";
    case Action["natively-forward"]:
      return cache.isUnregistered(slot) ? "unregistered" : "native";
    case Action.drop:
      return "reject";
    default:
      return "drop";
  }
}

/** Whether a packet that uses the entry should have it confirmed. In an outage nobody could. */
export function isUnsettled(cache: CacheView, slot: number): boolean {
  return !cache.isSettled(slot) && !cache.servesStale;
}

/**
 * A change only queues its slot. The routes are worked out between packets, and the back end hears of
 * those that differ from what it has. The feed costs five bytes and a bit for each entry.
 */
export class RouteFeed {
  readonly #context: Context;
  readonly #isUp: IsUp;
  readonly #backend: FibBackend;
  readonly #choice: LocatorChoice;
  readonly #changed: ChangedSlots;
  readonly #jobs: Jobs;
  /** By slot: a digest of the route that the back end has, and its `Basis`. */
  #digests = new Int32Array(0);
  #bases = new Uint8Array(0);
  #running = false;
  #reviewWanted = false;

  constructor(context: Context, isUp: IsUp, backend: FibBackend) {
    const { host, cache } = this.#context = context;
    this.#isUp = isUp;
    this.#backend = backend;
    this.#choice = new LocatorChoice(host, cache);
    this.#jobs = new Jobs(host.clock);
    this.#changed = new ChangedSlots(cache.table, () => this.#wake());
    this.#jobs.every(EXPIRY_INTERVAL, () => scan(cache.table, (slot) => this.#checkExpiry(slot)));
  }

  close(): void {
    this.#changed.close();
    this.#jobs.stop();
  }

  follow(effect: Effect): void {
    if (effect.kind === "removed" && this.#bases[effect.entry.slot] > 0) {
      this.#bases[effect.entry.slot] = 0;
      this.#backend.delete(effect.entry.record.eid);
    } else if (effect.kind === "emptied") {
      this.#bases.fill(0);
      this.#backend.clear();
    } else if (effect.kind === "hold-down") this.reviewAll();
  }

  reviewAll(): void {
    this.#reviewWanted = true;
    this.#wake();
  }

  #wake(): void {
    if (this.#running) return;
    this.#running = true;
    this.#jobs.run(this.#update());
  }

  *#update(): Job {
    const { table } = this.#context.cache;
    // The map-cache is in the midst of a change.
    yield;
    try {
      let review: Job | undefined;
      while (this.#changed.size > 0 || this.#reviewWanted || review) {
        for (let left = SLICE; left > 0 && this.#changed.size > 0; left--) {
          this.#report(this.#changed.take());
        }
        if (!review && this.#reviewWanted) {
          this.#reviewWanted = false;
          review = scan(table, (slot) => this.#report(slot), SLICE);
        }
        if (review?.next().done) review = undefined;
        yield;
      }
    } finally {
      this.#running = false;
    }
  }

  /** A locator in an LCAF may lead through other entries, so its route is worked out in each pass. */
  #checkExpiry(slot: number): void {
    if ((this.#bases[slot] ?? 0) !== this.#basisOf(slot)) this.#report(slot);
  }

  #basisOf(slot: number): number {
    const { cache } = this.#context;
    return cache.isUsable(slot)
      ? Basis.usable | (isUnsettled(cache, slot) ? Basis.unsettled : 0)
      : 0;
  }

  #report(slot: number): void {
    const { table } = this.#context.cache;
    if (!table.has(slot)) return;
    this.#digests = withRow(this.#digests, slot);
    this.#bases = withRow(this.#bases, slot);
    const [had, basis] = [this.#bases[slot] > 0, this.#basisOf(slot)];
    this.#bases[slot] = basis;
    if (basis === 0) return void (had && this.#backend.delete(table.prefixOf(slot)));
    const route = this.#routeOf(slot);
    const digest = crc32(
      JSON.stringify([
        route.action,
        route.inLcaf,
        route.reportUse,
        route.nextHops.map(({ address, weight }) => [address.key, weight]),
      ]),
    ) | 0;
    if (route.inLcaf) this.#bases[slot] |= Basis.inLcaf;
    if (had && digest === this.#digests[slot]) return;
    this.#digests[slot] = digest;
    this.#backend.set(route);
  }

  #routeOf(slot: number): FibRoute {
    const { cache, cacheOwner, settings } = this.#context;
    const { eid: prefix, locators } = cache.recordWithTtl(slot, 0);
    const action = actionOf(cache, slot);
    let reportUse = isUnsettled(cache, slot) || cacheOwner.holdsDown(prefix);
    let nextHops: FibRoute["nextHops"] = [];
    if (action === "encapsulate") {
      this.#choice.chooseFor(slot, 0, this.#isUp);
      nextHops = this.#choice.candidates;
      reportUse ||= this.#choice.allDown;
    } else if (
      (action === "native" || action === "unregistered") && !settings.tenants.has(prefix.instance)
    ) {
      const up = settings.proxyEtrs.filter((address) => this.#isUp(address, NONE));
      nextHops = (up.length > 0 ? up : settings.proxyEtrs).map((address) => ({
        address,
        weight: 1,
      }));
    }
    const inLcaf = locators.list().some(({ address }) => !(address instanceof Address));
    return { prefix, action, nextHops, inLcaf, reportUse };
  }
}
