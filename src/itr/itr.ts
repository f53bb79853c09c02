/**
 * The ITR role, built as a routing daemon is: one table with one owner, and layers around it.
 *
 * Replies, copies, SMRs, probe results and use go into the map-cache as events. The map-cache changes
 * its rows and emits effects, which `#onEffect` below hands to the other parts: `resolving` asks the
 * mapping system, `probing` asks the ETRs, `sidecar` keeps the xTRs right, and `fib` is what the packets
 * in `forwarding` see. `peers` finds the other agents, and `recovery` copies from them in bulk.
 *
 * A folder imports only those below it. Where a lower part has something to tell a higher one, it
 * declares an interface, and this file joins the two.
 */

import type { DataPlane, Packet } from "../host/data-plane.ts";
import type { DrainCounters } from "../host/drain-counters.ts";
import type { Asked } from "../host/replier.ts";
import type { BulkTable } from "../session/bulk-transaction.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import type { StoredTable } from "../table/stored-table.ts";
import type { Address } from "../wire/address.ts";
import { DATA_HEADER, isPeerProbe, isTunnelProbe, nonceAt } from "../wire/data-header.ts";
import type { MapReply } from "../wire/map-reply.ts";
import type { Context } from "./cache/context.ts";
import type { Effect, Surroundings } from "./cache/events.ts";
import { MapCache } from "./cache/map-cache.ts";
import { exactView } from "./cache/snapshot.ts";
import type { BaseContext } from "./context.ts";
import { Fib } from "./fib/fib.ts";
import { Decider } from "./forwarding/decision.ts";
import { Forwarder } from "./forwarding/forwarder.ts";
import type { SiteGate } from "./forwarding/site-gate.ts";
import type { TrafficCounters } from "./forwarding/traffic/counters.ts";
import { DataPathMonitor } from "./peers/data-path.ts";
import { Discovery } from "./peers/discovery.ts";
import { type Peer, PeerList, type PeerState } from "./peers/peer-list.ts";
import { Redirects } from "./peers/redirects.ts";
import { Probes } from "./probing/probes.ts";
import { RlocProber } from "./probing/rloc-prober.ts";
import { TunnelChecker } from "./probing/tunnels/checker.ts";
import { TunnelResponder } from "./probing/tunnels/responder.ts";
import { Readiness } from "./readiness.ts";
import { Recovery } from "./recovery/recovery.ts";
import { ResolverSet } from "./resolving/resolver-set.ts";
import type { Resolver } from "./resolving/resolver.ts";
import { Scheduler } from "./resolving/scheduler.ts";
import { SourceDestRecords } from "./resolving/source-dest-records.ts";
import { Subscriber } from "./resolving/subscribing/subscriber.ts";
import type { CacheSettings, ItrSettings } from "./settings.ts";
import { Sidecar } from "./sidecar/sidecar.ts";

/** The parts that `status` and the listings read. Nothing else outside the ITR uses them. */
export interface ItrParts {
  readonly peers: PeerList;
  readonly discovery: Discovery | undefined;
  readonly scheduler: Scheduler;
  readonly recovery: Recovery;
  readonly prober: RlocProber;
  readonly tunnels: TunnelChecker;
  readonly responder: TunnelResponder;
}

export class Itr {
  readonly context: Context;
  readonly resolvers: ResolverSet;
  readonly sidecar: Sidecar;
  readonly fib: Fib;
  readonly decider: Decider;
  readonly forwarder: Forwarder;
  readonly parts: ItrParts;

  readonly #probes: Probes;
  readonly #sourceDest: SourceDestRecords;
  readonly #subscriber: Subscriber;
  readonly #redirects: Redirects;
  readonly #dataPaths: DataPathMonitor | undefined;
  readonly #readiness: Readiness;
  readonly #bulkTable: BulkTable;
  #running = false;

  constructor(base: BaseContext, cacheSettings: CacheSettings, plane: DataPlane, site: SiteGate) {
    const cacheOwner = new MapCache(
      base.host,
      cacheSettings,
      this.#surroundings(),
      (effect) => this.#onEffect(effect),
    );
    const cache = cacheOwner.view;
    const context = this.context = { ...base, cache, cacheOwner };
    this.#bulkTable = {
      view: cache,
      exactView: exactView(cache),
      journal: cacheOwner.journal,
      takenFrom: (peer) => cache.takenFrom(peer),
    };

    const peers = new PeerList();
    const discovery = context.settings.peers && new Discovery(context, peers, {
      changed: (peer, before) => this.#peerChanged(peer, before),
      echoed: (peer, number) => this.#dataPaths!.echoed(peer, number),
    });
    const again = (packet: Packet): void => this.forwarder.again(packet);
    const dataPaths = this.#dataPaths = discovery &&
      new DataPathMonitor(context, { plane, peers, discovery, again });
    const redirects = this.#redirects = new Redirects(context);

    const resolvers = this.resolvers = new ResolverSet(context, {
      outageChanged: (outage) => this.#outageChanged(outage),
      wentDown: ({ settings }) =>
        cacheOwner.apply({ kind: "resolver-down", resolver: settings.address }),
      returned: (resolver, wasDown) => {
        if (wasDown) site.serverReturned(resolver.settings.address);
        this.#resolverReturned(resolver, wasDown);
      },
      subscriptionsLost: (resolver) => this.#subscriber.reportLost(resolver),
    });
    const sourceDest = this.#sourceDest = new SourceDestRecords(context, {
      changed: (destination) => this.sidecar.advertiser.changedUncached(destination),
      answered: (eid) => this.forwarder.release(eid),
    });
    const scheduler = new Scheduler(context, resolvers, peers, sourceDest);
    this.#subscriber = new Subscriber(context, resolvers);

    const tunnels = new TunnelChecker(context, plane);
    const prober = new RlocProber(context, this.#probes = new Probes(context), {
      answered: (locator, byAgent) => tunnels.answered(locator, byAgent),
      changed: () => this.fib.reviewAll(),
      unanswered: (eid) => scheduler.want(eid, "unanswered-probe"),
    });

    const recovery = new Recovery(context, peers, resolvers, {
      recovered: () => this.#readiness.review(),
      peerFailed: (peer) => dataPaths!.connectionLost(peer),
    });
    const filling = this.#readiness = new Readiness(
      context,
      recovery,
      () => this.#announceReadiness(),
    );
    const { refiller } = this.sidecar = new Sidecar(
      context,
      scheduler,
      resolvers,
      sourceDest,
      peers,
    );

    const fib = this.fib = new Fib(context, scheduler, prober);
    const decider = this.decider = new Decider(context, {
      plane,
      peers,
      fib,
      hasSourceDest: (destination) => sourceDest.around(destination).length > 0,
      isCopying: () => recovery.copyingFromPeer || filling.isFilling,
    });
    this.forwarder = new Forwarder(context, {
      plane,
      peers,
      redirects,
      dataPaths,
      fib,
      decider,
      filling,
      site,
      fromXtr: (xtr, destination) => refiller.carried(xtr, destination),
      takeProbe: (bytes, at, length, from) => this.#takeDataProbe(bytes, at, length, from),
    });
    this.parts = {
      peers,
      discovery,
      scheduler,
      recovery,
      prober,
      tunnels,
      responder: new TunnelResponder(context),
    };
    resolvers.configure();
  }

  /** The D bit, unless the agent is drained. */
  get ready(): boolean {
    return this.#readiness.ready;
  }

  get traffic(): TrafficCounters {
    return this.forwarder.traffic;
  }

  get tables(): StoredTable[] {
    return [this.context.cacheOwner.stored, ...this.sidecar.tables];
  }

  /** What a successor needs beside the tables, in the order of restoring. */
  get checkpoints(): Checkpoint[] {
    const { discovery, scheduler, prober, tunnels } = this.parts;
    const parts = [
      this.resolvers,
      this.#probes,
      prober,
      tunnels,
      discovery,
      this.#subscriber,
      this.#sourceDest,
      scheduler,
    ];
    return [
      this.#checkpoint,
      ...parts.flatMap((part) => part?.checkpoint ?? []),
      ...this.context.cacheOwner.checkpoints,
      this.forwarder.checkpoint,
      ...this.sidecar.checkpoints,
    ];
  }

  /** The D bit does not drop in a hand-over, and the wait for it does not start again. */
  readonly #checkpoint: Checkpoint<"readiness"> = {
    name: "readiness",
    early: true,
    save: () => ({
      ready: this.ready,
      startedAt: this.#readiness.startedAt!,
      recovery: this.parts.recovery.duration,
      stoodIn: this.parts.scheduler.backupAnswered,
    }),
    restore: ({ ready, startedAt, recovery, stoodIn }, { shift, whole }) => {
      if (!whole) return;
      Object.assign(this.#readiness, { ready, startedAt: startedAt + shift });
      this.parts.recovery.duration = recovery;
      this.parts.scheduler.backupAnswered = stoodIn;
    },
  };

  /** `handedOver`: the tables are a predecessor's, and whole. */
  start(handedOver: boolean): void {
    this.#readiness.startedAt ??= this.context.host.clock.now();
    this.#running = true;
    this.parts.discovery?.start(this.#takesRedirects);
    this.parts.recovery.begin(handedOver);
    for (const part of [this.context.cacheOwner, this.sidecar, this.resolvers]) part.start();
    this.#readiness.review();
  }

  stop(): void {
    const { discovery, recovery, scheduler, prober, tunnels } = this.parts;
    const { resolvers, sidecar, fib, forwarder, context: { cacheOwner } } = this;
    for (const part of [discovery, recovery, scheduler, prober, tunnels, this.#dataPaths]) {
      part?.stop();
    }
    for (const part of [resolvers, sidecar, fib, forwarder, cacheOwner, this.#readiness]) {
      part.stop();
    }
  }

  /** `settings.peers` must stay present or absent. */
  reconfigure(settings: ItrSettings): void {
    this.context.settings = settings;
    this.parts.prober.reconfigure();
    this.resolvers.configure();
    this.fib.reviewAll();
    if (!this.#running) return;
    this.sidecar.sharing?.start();
    this.parts.recovery.reconfigure();
    this.#readiness.reviewSoon();
  }

  /** The way to the peers and the resolvers has changed, and these RLOCs are `lost`. */
  reconnect(lost: readonly Address[]): void {
    const { discovery, recovery } = this.parts;
    discovery?.aliases.changed();
    discovery?.solicit();
    for (const resolver of this.resolvers.all) resolver.recheck();
    recovery.reconnect();
    for (const { subscriptions } of this.resolvers.all) subscriptions?.rlocsLost(lost);
    this.fib.reviewAll();
  }

  /** Packets have queued since a crash, and the mappings for them must come from elsewhere. */
  expectCopy(): void {
    this.#readiness.awaitingCopy = true;
  }

  /** With counters, the agent is drained, and the packets that still come are counted. */
  drain(counters: DrainCounters | undefined): void {
    this.forwarder.drainCounters = counters;
    if (this.#running) this.#announceReadiness();
  }

  /** Forgets every mapping, and recovers as after a restart. */
  clearCache(): void {
    this.parts.recovery.begin();
    this.context.cacheOwner.apply({ kind: "clear" });
    this.#readiness.startedAt = this.context.host.clock.now();
    this.#readiness.review();
    this.parts.discovery?.solicit();
  }

  takeSmr({ request, from }: Asked): void {
    const { host, replier, cacheOwner } = this.context;
    if (!replier.admit(from)) return;
    host.stats.counters.smrs_received++;
    cacheOwner.apply({ kind: "smr", request, from });
  }

  /** Whether a Map-Reply that answers no request is a peer's, for a packet that was redirected to it. */
  takeUnsolicitedReply(reply: MapReply, from: Address): boolean {
    return !reply.probe && this.parts.peers.trusts(from) && this.#redirects.takeReply(reply, from);
  }

  /** Whether the Map-Notify has to do with a subscription. Otherwise it is for the ETR. */
  takeNotify(bytes: Uint8Array, from: Address): boolean {
    return this.#subscriber.takeNotify(bytes, from);
  }

  takeSolicit(bytes: Uint8Array, from: Address, port: number, service?: Address): void {
    this.parts.discovery!.receive(bytes, from, port, service);
  }

  takeTunnelQuestion(from: Address, nonce: bigint): void {
    this.parts.responder.takeQuestion(from, nonce);
  }

  /** The kernel says that nobody listens on the data port of `address`. */
  portRefused(address: Address): void {
    this.#dataPaths?.refused(address);
  }

  /** The map-cache, for a client that may copy it. "wait" is for one that may yet prove to be a peer. */
  tableFor(client: Address): BulkTable | "wait" | undefined {
    const { host, settings: { peers } } = this.context;
    if (this.sidecar.serves(client)) return this.#bulkTable;
    // Just after a start, a peer may still trust our previous process.
    const justStarted = peers &&
      host.clock.now() - this.#readiness.startedAt! < 2 * peers.deadAfter;
    return justStarted || this.parts.peers.get(client) ? "wait" : undefined;
  }

  #surroundings(): Surroundings {
    return {
      settings: () => this.context.settings,
      isBacklogged: (host) => this.parts.scheduler.isBacklogged(host),
      resolvers: () => this.resolvers,
      xtrs: () => this.sidecar.advertiser,
      probes: () => this.#probes,
      downSince: (locator) => this.parts.prober.downSince(locator),
    };
  }

  /** Who hears of each effect of the map-cache, in this order. */
  #onEffect(effect: Effect): void {
    const { scheduler, prober } = this.parts;
    this.fib.follow(effect);
    switch (effect.kind) {
      case "removed":
        this.traffic.prefixes.forget(effect.entry.slot);
        prober.left(effect.entry.record);
        if (this.#running && this.context.cache.size === 0) this.#readiness.reviewSoon();
        break;
      case "replaced":
        prober.left(effect.before);
        break;
      case "emptied":
        this.traffic.prefixes.clear();
        break;
      case "invalidated":
        prober.invalidated(effect);
        break;
      case "learned":
        if (this.#running && !this.ready) this.#readiness.reviewSoon();
        this.forwarder.learned(effect.records);
        // An xTR that waits is answered before it is solicited for what that answer changes.
        scheduler.learned(effect);
        break;
      case "query":
        return scheduler.want(effect.eid, effect.reason, effect);
      case "verify":
        return this.#probes.verify(effect);
      case "check-resolvers":
        return this.resolvers.all.forEach((resolver) => resolver.check());
    }
    this.sidecar.advertiser.follow(effect);
  }

  get #takesRedirects(): boolean {
    return this.ready && !this.forwarder.drainCounters;
  }

  #announceReadiness(): void {
    this.parts.discovery?.setReady(this.#takesRedirects);
  }

  #takeDataProbe(bytes: Uint8Array, at: number, length: number, from: Address): boolean {
    const { responder, peers } = this.parts;
    const nonce = nonceAt(bytes, at);
    if (isTunnelProbe(bytes, at + DATA_HEADER, length)) responder.takeProbe(from, nonce);
    else if (isPeerProbe(bytes, at, length) && peers.get(from)) {
      this.#dataPaths!.answer(from, nonce);
    } else return false;
    return true;
  }

  #peerChanged(peer: Peer, before: PeerState): void {
    if (!peer.trusted) return;
    this.forwarder.releaseFrom(peer.address);
    if (peer.state === "ready") this.forwarder.release();
    this.parts.recovery.peerChanged(peer, before === "down" || before === "candidate");
  }

  #outageChanged(outage: boolean): void {
    const { cache, cacheOwner } = this.context;
    cacheOwner.apply({ kind: outage ? "outage-began" : "outage-ended" });
    this.fib.reviewAll();
    if (!outage) return this.parts.scheduler.outageEnded();
    // Whoever waits for an answer may now do with a stale entry.
    this.forwarder.release();
    this.parts.scheduler.wakeWaiters(cache.now());
  }

  #resolverReturned(resolver: Resolver, wasDown: boolean): void {
    const { scheduler, recovery } = this.parts;
    const overrules = resolver === this.resolvers.all[0] && scheduler.backupAnswered;
    if (overrules) scheduler.backupAnswered = false;
    this.context.cacheOwner.apply({
      kind: "resolver-returned",
      resolver: resolver.settings.address,
      wasDown,
      overrules,
    });
    scheduler.resolverReturned(wasDown);
    if (wasDown) recovery.resolverReturned(resolver);
  }
}
