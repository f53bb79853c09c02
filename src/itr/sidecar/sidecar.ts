/**
 * The sidecar: the Map-Resolver that an xTR and the trusted peers see.
 *
 * It answers from the map-cache (xtr-requests.ts), and passes on what only the mapping system can answer
 * (relay.ts). An xTR then forwards by that answer for up to a day, and its packets no longer come this
 * way. The ETRs do not know of that xTR, so they will not solicit it. The sidecar therefore remembers
 * what each xTR was told (advertised.ts), asks on its behalf whenever that is in doubt, and sends it an
 * SMR when it has changed (advertiser.ts).
 *
 * Agents behind one service address share those tables (sharing.ts). An xTR that has lost its map-cache
 * is given the mappings that it used before (refill/).
 */

import { ownAddress } from "../../host/host.ts";
import type { Asked } from "../../host/replier.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { answerFrom } from "../../table/answer.ts";
import { SHORT_TTL } from "../../table/short-ttl.ts";
import type { StoredTable } from "../../table/stored-table.ts";
import { type Address, isAmong } from "../../wire/address.ts";
import { LocatorSet } from "../../wire/locators.ts";
import { Prefix } from "../../wire/prefix.ts";
import { unsubscribes } from "../../wire/pubsub.ts";
import { mapping } from "../../wire/record.ts";
import type { Context } from "../cache/context.ts";
import type { PeerList } from "../peers/peer-list.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import type { SourceDestRecords } from "../resolving/source-dest-records.ts";
import { storedAdvertised } from "./advertised-storage.ts";
import { Advertiser } from "./advertiser.ts";
import { Refiller } from "./refill/refiller.ts";
import { storedUsage } from "./refill/usage-storage.ts";
import { Relay } from "./relay.ts";
import { AdvertisedSharing } from "./sharing.ts";
import { XtrRequests } from "./xtr-requests.ts";

export class Sidecar {
  readonly advertiser: Advertiser;
  readonly refiller: Refiller;
  readonly relay: Relay;
  /** Present with `[peers]`. */
  readonly sharing: AdvertisedSharing | undefined;
  readonly tables: readonly StoredTable[];
  /** When an xTR last sent a control message. */
  lastAskedAt: number | undefined;

  readonly #context: Context;
  readonly #requests: XtrRequests;
  readonly #peers: PeerList;

  constructor(
    context: Context,
    scheduler: Scheduler,
    resolvers: ResolverSet,
    sourceDest: SourceDestRecords,
    peers: PeerList,
  ) {
    this.#context = context;
    this.#peers = peers;
    const advertiser = this.advertiser = new Advertiser(
      context,
      resolvers,
      scheduler,
      (...smr) => this.refiller.smrSent(...smr),
    );
    const parts = { scheduler, resolvers, sourceDest, advertiser };
    const refiller = this.refiller = new Refiller(context, parts);
    this.#requests = new XtrRequests(context, { ...parts, refiller });
    this.relay = new Relay(context, resolvers);
    this.sharing = context.settings.peers &&
      new AdvertisedSharing(context, peers, advertiser, refiller);
    this.tables = [storedAdvertised(context, advertiser), storedUsage(context, refiller)];
  }

  get checkpoints(): Checkpoint[] {
    return [this.advertiser.checkpoint, this.#requests.checkpoint];
  }

  start(): void {
    for (const part of [this.sharing, this.advertiser, this.refiller]) part?.start();
  }

  stop(): void {
    for (const part of [this.sharing, this.advertiser, this.refiller, this.relay, this.#requests]) {
      part?.stop();
    }
  }

  isXtr(address: Address): boolean {
    return isAmong(this.#context.settings.xtrs, address);
  }

  /** Whether `address` may be told what the cache holds. */
  readonly serves = (address: Address): boolean =>
    this.isXtr(address) || this.#peers.trusts(address);

  /** A Map-Request from an address that it `serves`. */
  answer(asked: Asked): void {
    const { host, cache, replier } = this.#context;
    const { request, from } = asked;
    const eids = request.eids.filter((eid) => eid instanceof Prefix);
    const forXtr = this.isXtr(from);
    if (forXtr) this.lastAskedAt = host.clock.now();
    if (
      forXtr && asked.ecm &&
      (request.notify || asked.sourceDest || eids.length < request.eids.length)
    ) {
      return this.#passOn(asked, asked.ecm, eids);
    }
    host.stats.drops.unsupported_eid += request.eids.length - eids.length;
    const path = replier.pathFor(asked, this.serves);
    if (!path) return;
    if (forXtr) return this.#requests.answer(asked, path, eids);
    // A peer holds what it is told as unconfirmed, and asks the mapping system itself.
    const answers = (request.smrInvoked ? [] : eids)
      .map((eid) => answerFrom(cache, eid, replier.roomFor(path.to)))
      .filter((answer) => answer !== undefined);
    if (answers.length > 0) host.stats.counters.map_requests_answered++;
    replier.send(path, answers);
  }

  /**
   * A subscription, a source and an EID that is not IP mean something only upstream. If that is
   * silent, the xTR gets a plain Map-Reply, and later the SMRs that go with one.
   */
  #passOn(asked: Asked, ecm: Uint8Array, eids: readonly Prefix[]): void {
    if (eids.length === 0 || unsubscribes(asked.request)) {
      return this.relay.passOn(ecm, asked.from);
    }
    this.#requests.anticipate(eids);
    this.relay.passOn(ecm, asked.from, () => {
      const path = this.#context.replier.pathFor(asked, this.serves);
      if (path) this.#requests.answer({ ...asked, ecm: undefined }, path, eids);
    });
  }

  /** An xTR probes its Proxy-ETR, and stops using one that is silent. */
  answerProbe(asked: Asked): void {
    const { host, replier } = this.#context;
    if (this.isXtr(asked.from)) this.lastAskedAt = host.clock.now();
    const path = replier.pathFor(asked, this.serves);
    if (!path) return;
    const address = ownAddress(host, asked.from, asked.service);
    const locators = LocatorSet.of([
      { address, priority: 1, weight: 100, local: true, probed: true },
    ]);
    const record = mapping(asked.request.eids[0], SHORT_TTL, locators);
    // The E bit tells a peer that it may probe our data port.
    const echoNonce = this.#peers.trusts(asked.from);
    replier.send({ ...path, echoNonce }, [[{ ...record, authoritative: true }]]);
  }
}
