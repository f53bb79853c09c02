/**
 * Fills the map-cache in bulk over TCP, at the start and after the operator has emptied it.
 *
 * The sources are tried in this order: ready peers, then resolvers, then the other peers. One copy
 * runs at a time, since the first usually brings nearly everything; a copy that stalls loses its turn.
 * After its copy a source is followed, if it allows that, and then streams each change. The first whole
 * copy from a ready peer or a resolver makes the agent ready.
 */

import { Timer } from "../../host/clock.ts";
import { canReach } from "../../host/host.ts";
import { ANY_FILTER } from "../../wire/filter.ts";
import { PROTOCOL_TCP } from "../../wire/map-solicit.ts";
import type { Context } from "../cache/context.ts";
import { Peer, type PeerList } from "../peers/peer-list.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Resolver } from "../resolving/resolver.ts";
import { BulkSource } from "./bulk-source.ts";

/** How long peers get to answer before a resolver is asked. */
const DISCOVERY_WINDOW = 300;

const STALL = 1000;
/** How often the sources are looked at: while one has a copy to make, and otherwise. */
const [REVIEW_INTERVAL, IDLE_INTERVAL] = [250, 2000];

/** A copy under way survives a lapse of trust this long. */
const TRUST_GRACE = 5000;

export interface RecoveryEvents {
  /** The first whole copy has ended. */
  recovered(): void;
  /** The connection to `peer` has failed. */
  peerFailed(peer: Peer): void;
}

export class Recovery {
  readonly sources: Map<Peer | Resolver, BulkSource> = new Map();
  /** Milliseconds from the start or cache loss to the first whole copy that makes us ready. */
  duration: number | undefined;
  /** As of the last review of the sources. The packet path reads it. */
  copyingFromPeer = false;

  readonly #context: Context;
  readonly #peers: PeerList;
  readonly #resolvers: ResolverSet;
  readonly #events: RecoveryEvents;
  readonly #timer: Timer;
  /** The peers that were ready when their last copy began. */
  readonly #copiedWhileReady = new WeakSet<Peer>();
  #beganAt = 0;
  /** The cache is a predecessor's, so what it lacks most is the resolvers' stream of changes. */
  #inherited = false;

  constructor(context: Context, peers: PeerList, resolvers: ResolverSet, events: RecoveryEvents) {
    this.#context = context;
    this.#peers = peers;
    this.#resolvers = resolvers;
    this.#events = events;
    this.#timer = new Timer(context.host.clock, () => this.#advance());
  }

  get copying(): boolean {
    return this.sources.values().some(({ state }) => state === "copying");
  }

  /** At start, and after the cache was lost. */
  begin(inherited = false): void {
    this.#beganAt = this.#context.host.clock.now();
    this.#inherited = inherited;
    if (!inherited) this.duration = undefined;
    for (const source of this.sources.values()) source.reset();
    this.#timer.start(0);
  }

  stop(): void {
    this.#timer.stop();
    for (const source of this.sources.values()) source.stop();
  }

  /** `returned`: the peer was not trusted before, so it may be a new process. */
  peerChanged(peer: Peer, returned: boolean): void {
    const source = this.sources.get(peer);
    const done = source?.state === "following" || source?.state === "copied";
    if (returned) source?.forgetRefusals();
    if (returned && source?.state === "refused") this.sources.delete(peer);
    else if (returned && (source?.state === "waiting" || source?.state === "copied")) {
      source.reset();
    } else if (done && this.#needsReadyCopy(peer)) source.reset();
    this.#timer.start(0);
  }

  /** The copy from `resolver` need not wait out the back-off. */
  resolverReturned(resolver: Resolver): void {
    this.sources.get(resolver)?.retryNow();
  }

  /** A reload may have changed the sources. */
  reconfigure(): void {
    this.#timer.start(0);
  }

  /** The way to every source has changed, so none need wait out its back-off. */
  reconnect(): void {
    for (const source of this.sources.values()) source.retryNow();
    this.#timer.start(0);
  }

  #needsReadyCopy(peer: Peer): boolean {
    return this.duration === undefined && peer.recovered &&
      !this.#copiedWhileReady.has(peer);
  }

  #advance(): void {
    const now = this.#context.host.clock.now();
    this.#updateSources();
    const busy = this.sources.values().some(({ state }) =>
      state === "waiting" || state === "copying"
    );
    this.#timer.start(busy ? REVIEW_INTERVAL : IDLE_INTERVAL);
    this.copyingFromPeer = this.sources.entries().some(([owner, { state, progressAt }]) =>
      owner instanceof Peer && state === "copying" && now - progressAt < STALL
    );
    let next: Peer | Resolver | undefined;
    for (const [owner, source] of this.sources) {
      if (source.state === "copying") {
        if (now - source.progressAt < STALL) return;
      } else if (source.dueAt <= now && this.#rank(owner) < (next ? this.#rank(next) : Infinity)) {
        next = owner;
      }
    }
    if (!next) return;
    const early = this.#context.settings.peers ? this.#beganAt + DISCOVERY_WINDOW - now : 0;
    if (early > 0 && this.#rank(next) > 0) return this.#timer.start(early);
    const source = this.sources.get(next)!;
    this.#timer.start(REVIEW_INTERVAL);
    if (next instanceof Peer) {
      if (next.recovered) this.#copiedWhileReady.add(next);
      else this.#copiedWhileReady.delete(next);
      source.start(next.sync!);
    } else source.start({ address: next.settings.address, port: next.settings.bulkPort });
  }

  #rank(owner: Peer | Resolver): number {
    if (!(owner instanceof Peer)) return this.#inherited ? -1 : 1;
    const { trusted, sync } = owner;
    const usable = trusted && sync?.protocol === PROTOCOL_TCP &&
      canReach(this.#context.host, sync.address);
    return !usable ? Infinity : owner.recovered ? 0 : 2;
  }

  #updateSources(): void {
    const { enabled } = this.#context.settings.fetch;
    for (const [owner, source] of this.sources) {
      const current = owner instanceof Peer
        ? this.#peers.get(owner.address) === owner
        : this.#resolvers.all.includes(owner) && owner.settings.bulk &&
          source.options.secondary === (owner !== this.#resolvers.all[0]) &&
          `${owner.settings.filters}` === `${source.options.filters}`;
      if (owner instanceof Peer && !owner.trusted) source.misses = 0;
      if (current && enabled) continue;
      source.stop();
      this.sources.delete(owner);
    }
    if (!enabled) return;
    for (const peer of this.#peers.all()) {
      if (peer.trusted && peer.sync && !this.sources.has(peer)) this.#addPeer(peer);
    }
    for (const resolver of this.#resolvers.all) {
      if (resolver.settings.bulk && !this.sources.has(resolver)) this.#addResolver(resolver);
    }
  }

  #addPeer(peer: Peer): void {
    const source: BulkSource = new BulkSource(this.#context, {
      kind: "peer",
      address: peer.address,
      filters: [ANY_FILTER],
      heard: () => peer.trusted || this.#context.host.clock.now() - peer.provenAt < TRUST_GRACE,
      ended: (whole) => {
        if (source.state === "waiting") this.#events.peerFailed(peer);
        this.#ended(whole && this.#copiedWhileReady.has(peer));
        if (whole && this.#needsReadyCopy(peer)) source.reset();
      },
    });
    this.sources.set(peer, source);
  }

  #addResolver(resolver: Resolver): void {
    const source: BulkSource = new BulkSource(this.#context, {
      kind: "resolver",
      address: resolver.settings.address,
      filters: resolver.settings.filters,
      secondary: resolver !== this.#resolvers.all[0],
      heard: () => {
        resolver.spokeAt = this.#context.host.clock.now();
        return resolver.speaksBulk = true;
      },
      ended: (whole) => {
        if (!source.options.secondary) this.#context.cacheOwner.apply({ kind: "copy-ended" });
        this.#ended(whole);
      },
    });
    this.sources.set(resolver, source);
  }

  #ended(recovered: boolean): void {
    this.#timer.start(0);
    if (!recovered || this.duration !== undefined) return;
    this.duration = this.#context.host.clock.now() - this.#beganAt;
    this.#events.recovered();
  }
}
