/**
 * The forwarding table: all that a packet sees of the map-cache.
 *
 * A packet looks its destination up, gets an action and a next hop, and then either sets the entry's
 * used bit or raises a miss. It learns nothing of an entry's state. An entry that is not settled asks
 * for its packets to be reported, and the map-cache decides what follows from that. So an idle entry
 * costs nothing, and no promise rests on polling.
 *
 * The daemon's FIB has no trie of its own: it reads the columns of the map-cache's. A back end that
 * forwards by itself, such as the kernel, is attached with `attach`. It then hears of every change in
 * how an entry forwards, and reports its traffic with `reportUse`. A router's routes into its TUN
 * device are such a back end.
 */

import { NONE } from "../../table/columns.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Context } from "../cache/context.ts";
import type { Effect, Learned, Use } from "../cache/events.ts";
import type { CacheView } from "../cache/view.ts";
import type { RlocProber } from "../probing/rloc-prober.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import { chooseProxyEtr, LocatorChoice } from "./locator-choice.ts";
import type { IsUp } from "./next-hop.ts";
import { actionOf, type FibAction, type FibBackend, isUnsettled, RouteFeed } from "./routes.ts";

export type LearnedRecords = Learned;

export class Fib {
  /** Picks locators, and describes its last choice. */
  readonly choice: LocatorChoice;
  /** Whether a locator or a Proxy-ETR takes packets. */
  readonly isUp: IsUp;
  /** Like `isUp`, for a real packet, which keeps the locator probed. */
  readonly keepProbed: IsUp;

  readonly #context: Context;
  readonly #cache: CacheView;
  readonly #scheduler: Scheduler;
  readonly #feeds = new Set<RouteFeed>();

  constructor(context: Context, scheduler: Scheduler, prober: RlocProber) {
    this.#context = context;
    this.#cache = context.cache;
    this.#scheduler = scheduler;
    this.choice = new LocatorChoice(context.host, context.cache);
    this.isUp = (address, slot) => prober.isUp(address, slot);
    this.keepProbed = (address, slot) => prober.keepProbed(address, slot);
  }

  /** No resolver answers, so a miss will not be resolved. */
  get outage(): boolean {
    return this.#cache.servesStale;
  }

  /** The slot of the entry that `destination` is forwarded by, or `NONE`. It is valid for one packet. */
  lookup(destination: Prefix): number {
    return this.#cache.peek(destination);
  }

  actionOf(slot: number): FibAction {
    return actionOf(this.#cache, slot);
  }

  prefixOf(slot: number): Prefix {
    return this.#cache.table.prefixOf(slot);
  }

  /** The entry has expired, and is used because no resolver could renew it. */
  isStale(slot: number): boolean {
    const cache = this.#cache;
    return !cache.isSettled(slot) && cache.standingOf(slot) === "stale";
  }

  /** Sets the entry's used bit. */
  touch(slot: number): void {
    this.#context.cacheOwner.use(slot);
  }

  /** Whether a packet for `destination`, which has found `slot` or `NONE`, must be reported. */
  wantsReport(destination: Prefix, slot: number): boolean {
    return slot !== NONE && isUnsettled(this.#cache, slot) ||
      this.#context.cacheOwner.holdsDown(destination);
  }

  /** For a packet that the FIB `wantsReport` of, or whose locators are all down. */
  report({ destination, slot, host, locatorsDown, locator }: Use): void {
    this.#context.cacheOwner.apply({
      kind: "used",
      destination,
      slot,
      host,
      locatorsDown,
      locator,
    });
  }

  /** A packet of `host` has found no entry, or one whose action is "resolve". */
  miss(destination: Prefix, host?: number): void {
    const reason = this.lookup(destination) === NONE ? "miss" : "send-map-request";
    this.#scheduler.want(destination, reason, { host });
  }

  /** A packet has taken a path through `hop`, which is an EID with an entry of its own. */
  usedHop(hop: Prefix, locatorsDown: boolean, locator?: Address): void {
    const slot = this.lookup(hop);
    if (slot === NONE) return;
    this.touch(slot);
    if (locatorsDown || this.wantsReport(hop, slot)) {
      this.report({ destination: hop, slot, locatorsDown, locator });
    }
  }

  /** A packet's path leads through `hop`, for which the FIB has no next hop. */
  missedHop(hop: Prefix): void {
    const slot = this.lookup(hop);
    if (slot === NONE) this.#scheduler.want(hop, "path-hop");
    else this.#context.cacheOwner.apply({ kind: "hop-unusable", slot, hop });
  }

  /**
   * Does for traffic that has gone past the daemon what a packet for `destination` would: it keeps the
   * entry refreshed and its locators probed, has it confirmed, or raises a miss.
   */
  reportUse(destination: Prefix, host?: number): void {
    const slot = this.lookup(destination);
    const action = this.actionOf(slot);
    const locator = action === "encapsulate"
      ? this.choice.chooseFor(slot, 0, this.keepProbed)
      : undefined;
    const locatorsDown = action === "encapsulate" && this.choice.allDown;
    if (action === "native") chooseProxyEtr(this.#context.settings.proxyEtrs, 0, this.keepProbed);
    if (slot !== NONE) this.touch(slot);
    if (locatorsDown || this.wantsReport(destination, slot)) {
      this.report({ destination, slot, host, locatorsDown, locator });
    }
    if (action === "resolve") this.miss(destination, host);
  }

  /** The back end gets every route, and then each change. Returns what detaches it. */
  attach(backend: FibBackend): () => void {
    const feed = new RouteFeed(this.#context, this.isUp, backend);
    this.#feeds.add(feed);
    return () => {
      feed.close();
      this.#feeds.delete(feed);
    };
  }

  /** An effect of the map-cache. */
  follow(effect: Effect): void {
    for (const feed of this.#feeds) feed.follow(effect);
  }

  /** Something beside the entries has changed: a locator's state, an uplink, an outage or the config. */
  reviewAll(): void {
    for (const feed of this.#feeds) feed.reviewAll();
  }

  stop(): void {
    for (const feed of this.#feeds) feed.close();
  }
}
