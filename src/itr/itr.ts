/** The ITR role: joins peers, resolving, freshness, recovery and forwarding, and keeps the D bit. */

import { Timer } from "../host/clock.ts";
import { counted } from "../host/counts.ts";
import type { DataPlane, Packet } from "../host/data-plane.ts";
import type { DrainCounters } from "../host/drain-counters.ts";
import type { BulkTable } from "../session/bulk-transaction.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import type { StoredTable } from "../table/stored-table.ts";
import { type Address, isAmong } from "../wire/address.ts";
import { DATA_HEADER, isPeerProbe, isTunnelProbe, nonceAt } from "../wire/data-header.ts";
import type { MapReply } from "../wire/map-reply.ts";
import { journalOf } from "./cache/journal.ts";
import { CACHE, cachePrimary, CacheReplica } from "./cache/replication.ts";
import { cacheFile, exactView } from "./cache/snapshot.ts";
import { type Context, isFilling } from "./context.ts";
import { Decider } from "./forwarding/decision.ts";
import { Forwarder } from "./forwarding/forwarder.ts";
import { Redirects } from "./forwarding/redirects.ts";
import type { SiteGate } from "./forwarding/site-gate.ts";
import type { TrafficCounters } from "./forwarding/traffic/counters.ts";
import { Freshness } from "./freshness/freshness.ts";
import { DataPathMonitor } from "./peers/data-path.ts";
import { Discovery } from "./peers/discovery.ts";
import { type Peer, PeerList, type PeerState } from "./peers/peer-list.ts";
import { Probes } from "./probing/probes.ts";
import { RlocProber } from "./probing/rloc-prober.ts";
import { TunnelChecker } from "./probing/tunnels/checker.ts";
import { TunnelResponder } from "./probing/tunnels/responder.ts";
import { Recovery } from "./recovery/recovery.ts";
import { ResolverSet } from "./resolving/resolver-set.ts";
import type { Resolver } from "./resolving/resolver.ts";
import { Scheduler } from "./resolving/scheduler.ts";
import { SourceDestRecords } from "./resolving/source-dest-records.ts";
import { Subscriber } from "./resolving/subscribing/subscriber.ts";
import type { ItrSettings } from "./settings.ts";
import { advertisedPrimaries, advertisedReplica } from "./sidecar/advertised-replication.ts";
import { advertisedFile } from "./sidecar/advertised-storage.ts";
import { Refiller } from "./sidecar/refill/refiller.ts";
import { usageFile, usagePrimaries, usageReplica } from "./sidecar/refill/usage-storage.ts";
import { Relay } from "./sidecar/relay.ts";
import { AdvertisedSharing } from "./sidecar/sharing.ts";
import { Sidecar } from "./sidecar/sidecar.ts";
import { XtrRequests } from "./sidecar/xtr-requests.ts";

const READINESS_TICK = 100;
const LONGEST_REFILL = 30_000;

export class Itr {
  readonly context: Context;
  readonly peers: PeerList = new PeerList();
  readonly resolvers: ResolverSet;
  readonly scheduler: Scheduler;
  readonly discovery: Discovery | undefined;
  readonly dataPaths: DataPathMonitor | undefined;
  readonly recovery: Recovery;
  readonly prober: RlocProber;
  readonly tunnels: TunnelChecker;
  readonly responder: TunnelResponder;
  readonly freshness: Freshness;
  readonly refiller: Refiller;
  readonly subscriber: Subscriber;
  readonly decider: Decider;
  readonly forwarder: Forwarder;
  readonly relay: Relay;
  readonly sidecar: Sidecar;
  readonly sharing: AdvertisedSharing | undefined;
  readonly tables: readonly StoredTable[];
  /** The D bit, unless the agent is drained. */
  ready = false;

  readonly #sourceDest: SourceDestRecords;
  readonly #redirects: Redirects;
  readonly #probes: Probes;
  readonly #requests: XtrRequests;
  readonly #table: BulkTable;
  readonly #readiness: Timer;
  #startedAt: number | undefined;
  #running = false;

  constructor(context: Context, plane: DataPlane, site: SiteGate) {
    const { peers } = this;
    const { cache } = this.context = context;
    this.#table = {
      view: cache,
      exactView: exactView(cache),
      journal: journalOf(cache),
      takenFrom: (peer) => cache.takenFrom(peer),
    };
    const resolvers = this.resolvers = new ResolverSet(context, {
      outageChanged: (outage) => this.#outageChanged(outage),
      subscriptionsLost: (resolver) => this.subscriber.invalidateUncovered(resolver),
      wentDown: ({ settings }) => this.freshness.hints.resolverLeft(settings.address),
      returned: (resolver, wasDown) => {
        if (wasDown) site.serverReturned(resolver.settings.address);
        this.#resolverReturned(resolver, wasDown);
      },
    });
    const sourceDest = this.#sourceDest = new SourceDestRecords(context, {
      changed: (destination) => this.freshness.advertiser.passOn(destination),
      answered: (eid) => this.forwarder.release(eid),
    });
    const scheduler = this.scheduler = new Scheduler(context, resolvers, peers, sourceDest);
    const redirects = this.#redirects = new Redirects(context);
    const probes = this.#probes = new Probes(context.host);
    const tunnels = this.tunnels = new TunnelChecker(context, plane);
    this.responder = new TunnelResponder(context);
    const prober = this.prober = new RlocProber(context, probes, tunnels.answered.bind(tunnels));
    const freshness = this.freshness = new Freshness(context, {
      scheduler,
      resolvers,
      probes,
      prober,
    });
    this.subscriber = new Subscriber(context, resolvers, freshness);
    const refiller = this.refiller = new Refiller(context, freshness, resolvers, sourceDest);
    const decider = this.decider = new Decider(context, {
      plane,
      peers,
      prober,
      isKeyed: (destination) => sourceDest.around(destination).length > 0,
      isCopying: () => this.recovery.copyingFromPeer || isFilling(context),
    });
    const discovery = this.discovery = context.settings.peers && new Discovery(context, peers, {
      changed: (peer, before) => this.#peerChanged(peer, before),
      echoed: (peer, number) => this.dataPaths!.solicited(peer, number),
    });
    const again = (packet: Packet): void => this.forwarder.again(packet);
    const dataPaths = this.dataPaths = discovery &&
      new DataPathMonitor(context, { plane, peers, discovery, again });
    const parts = {
      plane,
      peers,
      scheduler,
      redirects,
      decider,
      freshness,
      site,
      dataPaths,
      refiller,
      takeProbe: this.#takeProbe.bind(this),
    };
    this.forwarder = new Forwarder(context, parts);
    this.sharing = dataPaths &&
      new AdvertisedSharing(context, peers, dataPaths, freshness.advertiser, refiller);
    this.#requests = new XtrRequests(
      context,
      scheduler,
      resolvers,
      freshness,
      refiller,
      sourceDest,
    );
    this.relay = new Relay(context, resolvers);
    this.sidecar = new Sidecar(context, this.#requests, this.relay, peers);
    this.recovery = new Recovery(context, peers, resolvers, {
      recovered: () => this.#checkReadiness(),
      streamBroke: (server) => freshness.streamBroke(server),
      firstResolverCopied: () => freshness.copyEnded(),
      peerFailed: (peer) => dataPaths!.doubt(peer),
    });
    this.#readiness = new Timer(context.host.clock, () => this.#checkReadiness());
    this.tables = [{
      file: cacheFile(cache),
      primaries: () => [cachePrimary(cache)],
      replica: (name) => name === CACHE ? new CacheReplica(cache) : undefined,
    }, {
      file: advertisedFile(context, freshness.advertiser),
      primaries: () => advertisedPrimaries(context, freshness.advertiser),
      replica: (name) => advertisedReplica(freshness.advertiser, name),
    }, {
      file: usageFile(context, refiller),
      primaries: () => usagePrimaries(context, refiller),
      replica: (name) => usageReplica(context, refiller, name),
    }];
    resolvers.configure();
  }

  get traffic(): TrafficCounters {
    return this.forwarder.traffic;
  }

  /** What a successor needs beside the tables. */
  get checkpoints(): Checkpoint[] {
    const parts = [
      this.resolvers,
      this.#probes,
      this.prober,
      this.tunnels,
      this.discovery,
      this.subscriber,
      this.#sourceDest,
      this.scheduler,
    ];
    return [
      this.#checkpoint,
      ...parts.flatMap((part) => part?.checkpoint ?? []),
      ...this.freshness.checkpoints,
      this.forwarder.checkpoint,
      this.#requests.checkpoint,
    ];
  }

  /** The D bit does not drop in a hand-over, and the wait for it does not start again. */
  readonly #checkpoint: Checkpoint<"readiness"> = {
    name: "readiness",
    early: true,
    save: () => ({
      ready: this.ready,
      startedAt: this.#startedAt!,
      recovery: this.recovery.duration,
      stoodIn: this.scheduler.backupAnswered,
    }),
    restore: ({ ready, startedAt, recovery, stoodIn }, { shift, whole }) => {
      if (!whole) return;
      this.ready = ready;
      this.#startedAt = startedAt + shift;
      this.recovery.duration = recovery;
      this.scheduler.backupAnswered = stoodIn;
    },
  };

  /** `inherited`: the tables are a predecessor's, and whole. */
  start(inherited: boolean): void {
    this.#startedAt ??= this.context.host.clock.now();
    this.#running = true;
    this.discovery?.start(this.#willing);
    this.sharing?.start();
    this.recovery.begin(inherited);
    this.freshness.start();
    this.refiller.start();
    this.resolvers.start();
    this.#checkReadiness();
  }

  stop(): void {
    const { discovery, recovery, scheduler, resolvers, prober, forwarder } = this;
    const parts = [
      discovery,
      recovery,
      scheduler,
      resolvers,
      prober,
      forwarder,
      this.tunnels,
      this.dataPaths,
      this.sharing,
      this.refiller,
      this.relay,
    ];
    for (const part of [...parts, this.freshness, this.#probes, this.#requests, this.#readiness]) {
      part?.stop();
    }
  }

  /** `settings.peers` must stay present or absent. */
  reconfigure(settings: ItrSettings): void {
    for (const address of this.context.settings.proxyEtrs) {
      if (!isAmong(settings.proxyEtrs, address)) this.prober.locators.delete(address.key);
    }
    this.context.settings = settings;
    this.resolvers.configure();
    if (this.#running) this.sharing?.start();
  }

  /** The way to the peers and the resolvers has changed, and these RLOCs are `lost`. */
  reconnect(lost: readonly Address[]): void {
    this.discovery?.aliases.changed();
    this.discovery?.solicit();
    for (const resolver of this.resolvers.all) resolver.recheck();
    this.recovery.reconnect();
    for (const { subscriptions } of this.resolvers.all) subscriptions?.rlocsLost(lost);
  }

  /** Packets have queued since a crash, and the mappings for them must come from elsewhere. */
  expectCopy(): void {
    this.context.awaitingCopy = true;
  }

  /** With a census, the agent is drained, and the packets that still come are counted. */
  drain(drainCounters: DrainCounters | undefined): void {
    this.forwarder.drainCounters = drainCounters;
    if (this.#running) this.discovery?.setReady(this.#willing);
  }

  get #willing(): boolean {
    return this.ready && !this.forwarder.drainCounters;
  }

  /** Forgets every mapping, and recovers as after a restart. */
  clearCache(): void {
    this.recovery.begin();
    this.context.cache.clear();
    this.freshness.cacheCleared();
    this.#startedAt = this.context.host.clock.now();
    this.#checkReadiness();
    this.discovery?.solicit();
  }

  /** Whether the reply was expected. */
  takeReply(reply: MapReply, from: Address): boolean {
    if (reply.probe) {
      return this.#probes.takeReply(reply) || this.tunnels.takeReply(reply) ||
        !!this.dataPaths?.takeReply(reply, from);
    }
    return this.peers.trusts(from) && this.#redirects.takeReply(reply, from);
  }

  /** The cache, for a client that may copy it. "wait" is for one that may yet prove to be a peer. */
  tableFor(client: Address): BulkTable | "wait" | undefined {
    const { host, settings: { peers } } = this.context;
    if (this.sidecar.serves(client)) return this.#table;
    // Just after a start, a peer may still trust our previous process.
    const justStarted = peers && host.clock.now() - this.#startedAt! < 2 * peers.deadAfter;
    return justStarted || this.peers.get(client) ? "wait" : undefined;
  }

  #takeProbe(bytes: Uint8Array, at: number, length: number, from: Address): boolean {
    const nonce = nonceAt(bytes, at);
    if (isTunnelProbe(bytes, at + DATA_HEADER, length)) this.responder.takeProbe(from, nonce);
    else if (isPeerProbe(bytes, at, length) && this.peers.get(from)) {
      this.dataPaths!.answer(from, nonce);
    } else return false;
    return true;
  }

  #peerChanged(peer: Peer, before: PeerState): void {
    if (!peer.trusted) return;
    this.forwarder.releaseFrom(peer.address);
    if (peer.state === "ready") this.forwarder.release();
    this.recovery.peerChanged(peer, before === "down" || before === "candidate");
  }

  #outageChanged(outage: boolean): void {
    this.freshness.outageChanged(outage);
    if (!outage) return this.scheduler.outageEnded();
    this.forwarder.release();
    this.scheduler.wakeWaiters(this.context.cache.now());
  }

  #resolverReturned(resolver: Resolver, wasDown: boolean): void {
    const { scheduler } = this;
    this.freshness.resolverWasSilent();
    if (resolver === this.resolvers.all[0] && scheduler.backupAnswered) {
      scheduler.backupAnswered = false;
      this.freshness.hints.firstResolverReturned(resolver.settings.address);
    }
    if (!wasDown) return;
    scheduler.resolverReturned();
    this.recovery.resolverReturned(resolver);
  }

  #checkReadiness(): void {
    const { host, cache, settings } = this.context;
    // Without `[peers]` nobody reads the D bit, but health checks do: they wait for a first copy.
    const waited = settings.peers
      ? host.clock.now() - this.#startedAt! >= settings.peers.readyAfter
      : this.ready || !this.recovery.copying;
    const ready = cache.size > 0 && (this.recovery.duration !== undefined || waited);
    const age = host.clock.now() - this.#startedAt!;
    this.context.awaitingCopy &&= age < LONGEST_REFILL &&
      (age < (settings.peers?.deadAfter ?? READINESS_TICK) ||
        this.recovery.copying && this.recovery.duration === undefined);
    this.#readiness.start(READINESS_TICK);
    if (ready === this.ready) return;
    this.ready = ready;
    host.log("readiness", ready ? `ready, with ${counted(cache.size, "mapping")}` : "not ready");
    this.discovery?.setReady(this.#willing);
  }
}
