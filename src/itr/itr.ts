/** The ITR role: joins peers, resolving, recovery and forwarding, and keeps the D bit. */

import { Timer } from "../host/clock.ts";
import type { DataPlane } from "../host/data-plane.ts";
import type { BulkTable } from "../session/bulk-transaction.ts";
import { Journal } from "../table/journal.ts";
import { Mark } from "../table/map-cache.ts";
import type { Address } from "../wire/address.ts";
import type { MapReply } from "../wire/map-reply.ts";
import type { Prefix } from "../wire/prefix.ts";
import type { Context } from "./context.ts";
import { Decider } from "./forwarding/decision.ts";
import { Forwarder } from "./forwarding/forwarder.ts";
import { Redirects } from "./forwarding/redirects.ts";
import { RlocProber } from "./forwarding/rloc-prober.ts";
import { Discovery } from "./peers/discovery.ts";
import { type Peer, PeerList, type PeerState } from "./peers/peer-list.ts";
import { Recovery } from "./recovery/recovery.ts";
import { Resolver } from "./resolving/resolver.ts";
import { ResolverSet } from "./resolving/resolver-set.ts";
import { Sidecar } from "./resolving/sidecar.ts";
import { Sweeper } from "./resolving/sweeper.ts";
import type { ItrSettings } from "./settings.ts";

const READINESS_TICK = 100;

/** Entries compared with a departed RLOC between two turns of the packet path. */
const DOUBT_SLICE = 16_384;

export class Itr {
  readonly context: Context;
  readonly peers: PeerList = new PeerList();
  readonly resolvers: ResolverSet;
  readonly resolver: Resolver;
  readonly discovery: Discovery | undefined;
  readonly recovery: Recovery;
  readonly prober: RlocProber;
  readonly decider: Decider;
  readonly forwarder: Forwarder;
  readonly sidecar: Sidecar;
  /** The D bit. */
  ready = false;

  readonly #redirects: Redirects;
  readonly #sweeper: Sweeper;
  readonly #table: BulkTable;
  readonly #readiness: Timer;
  #startedAt = 0;
  #departed: Address[] = [];

  /** `admits` is the decapsulation filter. */
  constructor(
    context: Context,
    plane: DataPlane,
    admits: (sender: Address, destination: Prefix) => boolean,
  ) {
    const { peers } = this;
    this.context = context;
    this.#table = { view: context.cache, journal: new Journal(context.cache) };
    this.resolvers = new ResolverSet(context, () => this.#outageChanged());
    const resolver = this.resolver = new Resolver(context, this.resolvers, peers);
    const redirects = this.#redirects = new Redirects(context);
    const prober = this.prober = new RlocProber(context);
    const decider = this.decider = new Decider(context, { plane, peers, prober });
    this.forwarder = new Forwarder(context, { plane, peers, resolver, redirects, decider, admits });
    this.sidecar = new Sidecar(context, resolver, this.resolvers, peers);
    this.#sweeper = new Sweeper(context, resolver, this.resolvers);
    this.recovery = new Recovery(context, peers, this.resolvers, () => this.#checkReadiness());
    this.discovery = context.settings.peers &&
      new Discovery(context, peers, (peer, before) => this.#peerChanged(peer, before));
    this.#readiness = new Timer(context.host.clock, () => this.#checkReadiness());
  }

  start(): void {
    this.#startedAt = this.context.host.clock.now();
    this.resolvers.configure();
    this.discovery?.start();
    this.recovery.begin();
    this.#sweeper.start();
    this.#checkReadiness();
  }

  stop(): void {
    const { discovery, recovery, resolver, resolvers, prober, forwarder } = this;
    const parts = [discovery, recovery, resolver, resolvers, prober, forwarder];
    for (const part of [...parts, this.#sweeper, this.#readiness]) part?.stop();
  }

  /** `settings.peers` must stay present or absent. */
  reconfigure(settings: ItrSettings): void {
    this.context.settings = settings;
    this.resolvers.configure();
  }

  /** Forgets every mapping, and recovers as after a restart. */
  clearCache(): void {
    this.recovery.begin();
    this.context.cache.clear();
    this.#startedAt = this.context.host.clock.now();
    this.#checkReadiness();
    this.discovery?.solicit();
  }

  /** Whether the reply was expected. */
  takeReply(reply: MapReply, from: Address): boolean {
    if (reply.probe) return this.prober.takeReply(reply, from);
    return this.resolver.takeReply(reply, from) || this.resolvers.takeReply(reply.nonce) ||
      this.peers.trusts(from) && this.#redirects.takeReply(reply, from);
  }

  /** The cache, for a client that may copy it. "wait" is for one that may yet prove to be a peer. */
  tableFor(client: Address): BulkTable | "wait" | undefined {
    const { host, settings: { peers } } = this.context;
    if (this.sidecar.serves(client)) return this.#table;
    // Just after a start, a peer may still trust our previous process.
    const justStarted = peers && host.clock.now() - this.#startedAt < 2 * peers.deadAfter;
    return justStarted || this.peers.get(client) ? "wait" : undefined;
  }

  /** Has the mappings that list `rloc` resolved again, since it has left the membership. */
  doubtLocator(rloc: Address): void {
    if (this.#departed.push(rloc) === 1) this.context.host.clock.soon(() => this.#doubtFrom(0, 0));
  }

  /** One pass serves the first `count` departed RLOCs. */
  #doubtFrom(first: number, count: number): void {
    const { cache, host } = this.context;
    count ||= this.#departed.length;
    const departed = new Set(this.#departed.slice(0, count).map(({ key }) => key));
    const verdicts = new Map<number, boolean>();
    const end = Math.min(first + DOUBT_SLICE, cache.table.slotLimit);
    for (let slot = first; slot < end; slot++) {
      if (!cache.table.has(slot)) continue;
      const set = cache.setOf(slot);
      if (!verdicts.has(set)) {
        verdicts.set(set, cache.locators.get(set).addresses().some(({ key }) => departed.has(key)));
      }
      if (verdicts.get(set)) cache.mark(slot, Mark.doubted);
    }
    if (end < cache.table.slotLimit) return host.clock.soon(() => this.#doubtFrom(end, count));
    this.#departed = this.#departed.slice(count);
    if (this.#departed.length > 0) host.clock.soon(() => this.#doubtFrom(0, 0));
  }

  #peerChanged(peer: Peer, before: PeerState): void {
    if (!peer.trusted) return;
    this.forwarder.releaseFrom(peer.address);
    if (peer.state === "ready") this.forwarder.release();
    this.recovery.peerChanged(peer, before === "down" || before === "candidate");
  }

  #outageChanged(): void {
    const { cache } = this.context;
    if (!cache.servesStale) return this.#sweeper.staleFirst();
    this.forwarder.release();
    this.resolver.offerCache(cache.now());
  }

  #checkReadiness(): void {
    const { host, cache, settings } = this.context;
    // Without `[peers]` nobody reads the D bit, but health checks do: they wait for a first copy.
    const waited = settings.peers
      ? host.clock.now() - this.#startedAt >= settings.peers.readyAfter
      : this.ready || !this.recovery.copying;
    const ready = cache.size > 0 && (this.recovery.duration !== undefined || waited);
    this.#readiness.start(READINESS_TICK);
    if (ready === this.ready) return;
    this.ready = ready;
    host.log("readiness", ready ? `ready, with ${cache.size} mappings` : "not ready");
    this.discovery?.setReady(ready);
  }
}
