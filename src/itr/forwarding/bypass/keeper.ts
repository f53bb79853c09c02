/**
 * Keeps the bypasses in step with the map-cache and with the connections that use them. The agent
 * sees none of their packets, so listings of the kernel's connections stand in for those.
 *
 * A masqueraded connection dies when one of its packets is routed to another link. So a bypass stays
 * for as long as such a connection exists, and narrower ones are in place before it goes.
 */

import { type Clock, Timer } from "../../../host/clock.ts";
import type { Connection } from "../../../host/connection.ts";
import type { Address } from "../../../wire/address.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { Activity, type Flow, flowOf } from "./flows.ts";
import type { Judge, JudgeParts, Verdict } from "./judge.ts";
import type { BypassKernel } from "./kernel.ts";
import { type Bypass, BypassRoutes } from "./routes.ts";

const TICK = 250;

/** News from the mapping system, and new bypasses, are gathered for this long. */
const GATHER = 30;

/** How long a prefix whose mapping has gone waits for the answer, before it is cut down to hosts. */
const DOUBT = 200;

/** How long a bypass that is wrong waits for the listing that tells which flows it carries. */
const LAST_RITES = 200;

/** A connection's expiry shows a packet up to 3 s late. */
const ACTIVE_FOR = 3000;

/** The pause between listings: at least, and as a multiple of their cost. */
const Pause = {
  afterChange: [GATHER, 10],
  inUse: [1000, 50],
  unused: [10_000, 500],
} as const;

/** In one listing: connections that wait for its end, and those whose route is looked up. */
const [MAX_SUSPECTS, MAX_CHECKS] = [4096, 16];

/** How long a shortage is still reported. */
const REMEMBERED = 60_000;

/** What one listing has found so far. */
interface Listing {
  readonly number: number;
  /** The routes have changed under connections that exist. */
  readonly sweeps: boolean;
  readonly block: boolean;
  /** Unanswered, untranslated connections inside a new bypass. */
  readonly suspects: [Connection, Bypass, site: Prefix][];
  /** For each new bypass, the parts of the site that NAT is seen to apply to. */
  readonly translating: Map<Bypass, Set<Prefix>>;
  checks: number;
  mangled: boolean;
  /** By a hand-over, which may yet fail. */
  interrupted: boolean;
}

export class BypassKeeper {
  /** NAT changes the source of packets that go into a device. */
  mangles = false;

  readonly #clock: Clock;
  readonly #judge: Judge;
  readonly #kernel: BypassKernel;
  readonly #routes: BypassRoutes;
  readonly #activity = new Activity();
  readonly #tick: Timer;
  readonly #news: Timer;
  readonly #nextListing: Timer;
  #listingDue = Infinity;
  #listing: Listing | undefined;
  #listings = 0;
  #sweep = false;
  /** A bypass has come or gone since the last listing began. */
  #changed = false;
  #work = 0;
  #fullAt = -Infinity;
  #contestedAt = -Infinity;

  constructor({ context }: JudgeParts, judge: Judge, kernel: BypassKernel) {
    const clock = this.#clock = context.host.clock;
    this.#judge = judge;
    this.#kernel = kernel;
    this.#routes = new BypassRoutes(kernel);
    this.#tick = new Timer(clock, () => this.#review());
    this.#news = new Timer(clock, () => this.#review());
    this.#nextListing = new Timer(clock, () => this.#list(false));
    context.cacheOwner.observers.add(({ kind }) => kind === "learned" && this.#reviewSoon());
  }

  get size(): number {
    return this.#routes.size;
  }

  /** A destination has lately gone without a bypass, for lack of room. */
  get full(): boolean {
    return this.#clock.now() - this.#fullAt < REMEMBERED;
  }

  /** The same, because it is LISP in another of the site's instances. */
  get contested(): boolean {
    return this.#clock.now() - this.#contestedAt < REMEMBERED;
  }

  /**
   * The site's packets are about to be routed into the device, or are again. Finds the connections
   * that NAT has translated meanwhile; with `block`, before it returns.
   */
  sweep(block = false): void {
    this.#sweep = true;
    if (block) this.#list(true);
    // Which of them go into the device shows only once the rules are there.
    this.#sweep = true;
    this.#listIn(0);
    this.#reviewSoon();
  }

  stop(): void {
    for (const timer of [this.#tick, this.#news, this.#nextListing]) timer.stop();
  }

  /** `found` are the kernel's routes. Returns how many were missing, and have been put back. */
  reconcile(found: readonly Prefix[]): number {
    const before = this.size;
    const mended = this.#routes.reconcile(found, this.#listings);
    if (this.size > before) this.#noteChange();
    return mended;
  }

  /** The bypass that `host` may have, if any. */
  plan(host: Address): Verdict | undefined {
    const verdict = this.#judge.verdictOn(host);
    if (verdict.kind !== "lisp") return this.#hasRoom(verdict) ? verdict : undefined;
    if (this.#judge.isContested(host)) this.#contestedAt = this.#clock.now();
    return undefined;
  }

  /** Carries out a plan for a packet. Returns whether its destination is now led around the device. */
  open(verdict: Verdict, host: Address): boolean {
    const bypass = this.#open(verdict, host);
    bypass?.carried(host, this.#clock.now());
    return bypass !== undefined;
  }

  #hasRoom(verdict: Verdict): boolean {
    if (this.#routes.hasRoom(verdict)) return true;
    this.#fullAt = this.#clock.now();
    return false;
  }

  #open(verdict: Verdict, host: Address): Bypass | undefined {
    if (!this.#hasRoom(verdict)) return undefined;
    if (!this.#routes.has(verdict.prefix)) this.#noteChange();
    return this.#routes.open(verdict, host, this.#listings);
  }

  #noteChange(): void {
    this.#changed = true;
    this.#tick.ensure(TICK);
    this.#listIn(this.#pause(Pause.afterChange));
  }

  #reviewSoon(): void {
    if (this.size > 0) this.#news.ensure(GATHER);
  }

  #review(): void {
    if (this.size > 0) this.#tick.start(TICK);
    if (this.#kernel.paused) return;
    const now = this.#clock.now();
    const activeSince = now - ACTIVE_FOR - this.#pause(Pause.inUse);
    for (const bypass of this.#routes.all()) {
      if (bypass.activeAt >= activeSince) bypass.hosts.forEach((host) => this.#judge.touch(host));
      if (!bypass.condemned) this.#weigh(bypass, now);
      else if (now - bypass.condemned.at >= LAST_RITES) this.#withdraw(bypass);
    }
  }

  #weigh(bypass: Bypass, now: number): void {
    const [host] = bypass.hosts;
    const verdict = this.#judge.verdictOn(host);
    const gain = bypass.prefix.length - verdict.prefix.length;
    if (verdict.kind !== "lisp" && gain >= 0) {
      bypass.doubtedAt = undefined;
      const wider = gain > 0 ? this.#routes.open(verdict, host, this.#listings) : undefined;
      if (!wider) return;
      wider.carried(host, bypass.activeAt);
      wider.neededIn = this.#listings;
      this.#routes.close(bypass);
      return this.#noteChange();
    }
    if (verdict.kind === "unknown" && now - (bypass.doubtedAt ??= now) < DOUBT) return;
    bypass.condemned = { at: now, after: this.#listings };
    this.#sweep = true;
    this.#listIn(0);
  }

  #withdraw(bypass: Bypass): void {
    this.#routes.close(bypass);
    this.#sweep = true;
    this.#listIn(0);
  }

  #pause([least, factor]: readonly [number, number]): number {
    return Math.max(least, factor * this.#work);
  }

  /** Unless one is due sooner. One that is under way decides on the next when it ends. */
  #listIn(delay: number): void {
    const due = this.#clock.now() + delay;
    if (this.#listing || due >= this.#listingDue) return;
    this.#listingDue = due;
    this.#nextListing.start(delay);
  }

  #list(block: boolean): void {
    this.#nextListing.stop();
    this.#listingDue = Infinity;
    if (this.#kernel.paused && !block) return this.#listIn(TICK);
    const listing: Listing = this.#listing = {
      number: ++this.#listings,
      sweeps: this.#sweep,
      block,
      suspects: [],
      translating: new Map(),
      checks: 0,
      mangled: false,
      interrupted: false,
    };
    this.#sweep = this.#changed = false;
    this.#kernel.list(
      (each) => this.#see(listing, each),
      (work) => this.#end(listing, work),
      block,
    );
  }

  /** One that blocks is a successor's, which does not read packets yet. */
  #isInterrupted(listing: Listing): boolean {
    return listing.interrupted ||= this.#kernel.paused && !listing.block;
  }

  #see(listing: Listing, connection: Connection): void {
    listing.mangled ||= this.#judge.isTranslatedForGood(connection);
    const flow = flowOf(connection, this.#judge);
    if (!flow || this.#isInterrupted(listing)) return;
    let bypass = this.#routes.around(flow.remote);
    if (!bypass || bypass.condemned) bypass = this.#provide(listing, connection, flow, !!bypass);
    if (!bypass) return;
    const now = this.#clock.now();
    const active = this.#activity.isActive(connection, now);
    if (active) bypass.carried(flow.remote, now);
    if (flow.translated) bypass.neededIn = listing.number;

    if (bypass.madeAfter !== listing.number - 1 || !flow.outbound) return;
    const { suspects, translating } = listing;
    if (flow.translated) {
      translating.set(bypass, (translating.get(bypass) ?? new Set<Prefix>()).add(flow.site));
    } else if (!connection.replied && !connection.expected && suspects.length < MAX_SUSPECTS) {
      suspects.push([connection, bypass, flow.site]);
    }
  }

  /** For a flow that has no bypass to count on. One that is not translated comes to no harm. */
  #provide(
    listing: Listing,
    connection: Connection,
    flow: Flow,
    hadOne: boolean,
  ): Bypass | undefined {
    const { inside, remote, hidden } = flow;
    if (!flow.translated) return undefined;
    const verdict = this.#judge.verdictOn(remote);
    // Without a mapping, it takes an earlier one or an answer to show that this is no LISP site.
    const proven = verdict.kind === "unknown" && listing.sweeps && hidden &&
      (hadOne || connection.replied);
    if (verdict.kind === "native" || proven) {
      return this.#open(verdict, remote);
    }
    if (verdict.kind !== "lisp" || !hidden || !flow.outbound) return undefined;
    if (listing.sweeps) {
      if (this.#kernel.entersDevice(inside, remote)) this.#kernel.forget(connection);
    } else if (!listing.mangled && listing.checks++ < MAX_CHECKS) {
      listing.mangled = this.#kernel.entersDevice(inside, remote);
    }
    return undefined;
  }

  #end(listing: Listing, work: number | undefined): void {
    this.#listing = undefined;
    this.#activity.listingEnded();
    if (work === undefined || this.#isInterrupted(listing)) {
      this.#sweep ||= listing.sweeps;
      return this.#listIn(this.#pause(Pause.inUse));
    }
    this.#work = work;
    if (!listing.sweeps) this.mangles = listing.mangled;
    // Their packets went into the device and no further, and would now leave as they are.
    for (const [connection, bypass, site] of listing.suspects) {
      if (listing.translating.get(bypass)?.has(site)) this.#kernel.forget(connection);
    }
    const activeSince = this.#clock.now() - ACTIVE_FOR;
    for (const bypass of this.#routes.all()) {
      if (bypass.condemned) {
        if (bypass.condemned.after < listing.number) this.#withdraw(bypass);
      } else if (bypass.neededIn < listing.number && bypass.activeAt < activeSince) {
        this.#routes.close(bypass);
        // A connection may have begun since the listing passed its place.
        this.#changed = true;
      }
    }
    const pause = this.#changed ? Pause.afterChange : this.size > 0 ? Pause.inUse : Pause.unused;
    this.#listIn(this.#sweep ? 0 : this.#pause(pause));
  }
}
