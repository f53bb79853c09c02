/**
 * One agent: its roles, joined.
 *
 * An agent may be an ITR, an ETR and a Map-Server at once. The roles do not know each other. This
 * folder builds them, hands each control message to its role (dispatch.ts), and fills them from a
 * predecessor (state-transfer.ts).
 *
 * Nothing here or below touches a socket, a clock or a random source. A `Host` hands those in, so a
 * test can run a whole network of agents in virtual time.
 */

import { Etr } from "../etr/etr.ts";
import { demoted, withIdentity, withoutLost } from "../etr/multihoming.ts";
import { MAX_CORRESPONDENTS } from "../etr/smr-sender.ts";
import type { DataPlane } from "../host/data-plane.ts";
import { DrainCounters } from "../host/drain-counters.ts";
import { type Host, liveRlocs } from "../host/host.ts";
import { PendingRequests } from "../host/pending-requests.ts";
import { Replier } from "../host/replier.ts";
import type { Correspondent } from "../host/solicit.ts";
import { MapCache } from "../itr/cache/map-cache.ts";
import type { CacheView } from "../itr/cache/view.ts";
import { Itr } from "../itr/itr.ts";
import { MapServer } from "../server/map-server.ts";
import type { Acceptor } from "../session/acceptor.ts";
import { BulkServer } from "../session/bulk-server.ts";
import type { StateFile } from "../table/state-file.ts";
import type { StoredTable } from "../table/stored-table.ts";
import { type Address, type AddressKey, hasTwoOfOneFamily, isAmong } from "../wire/address.ts";
import { identityAt } from "../wire/map-register.ts";
import type { AgentSettings } from "./settings.ts";
import { TappedAcceptor, TappedHost } from "./tap.ts";
import { UplinkCheck } from "./uplink-check.ts";

/** The roles whose tables are a predecessor's, and whole. */
export interface HandedOver {
  readonly itr?: boolean;
  readonly server?: boolean;
}

export class Agent {
  readonly host: TappedHost;
  readonly pending: PendingRequests;
  /** Empty without the ITR role. */
  readonly cacheOwner: MapCache;
  readonly cache: CacheView;
  readonly itr: Itr | undefined;
  readonly etr: Etr;
  readonly server: MapServer | undefined;
  readonly bulk: BulkServer;
  readonly acceptor: Acceptor;
  readonly uplinkCheck: UplinkCheck;
  settings: AgentSettings;
  /** Present while the agent is drained. */
  drainCounters: DrainCounters | undefined;
  /** The host keeps traffic from flowing. Its map-cache is as good as ever, so peers are not told. */
  impaired = false;
  readonly #replier: Replier;
  #started = false;

  constructor(untapped: Host, plane: DataPlane, settings: AgentSettings) {
    const host = this.host = new TappedHost(untapped);
    this.settings = settings;
    this.pending = new PendingRequests(host);
    const replier = this.#replier = new Replier(host, settings.replyRate);
    const etr = this.etr = new Etr(host, replier, {
      correspondents: () => correspondentsIn(this.cache),
      departed: (rloc) => this.cacheOwner.apply({ kind: "member-left", rloc }),
    });
    this.itr = settings.itr &&
      new Itr(
        { host, replier, pending: this.pending, settings: settings.itr },
        settings.cache,
        plane,
        etr,
      );
    this.cacheOwner = this.itr?.context.cacheOwner ?? new MapCache(host, settings.cache);
    this.cache = this.cacheOwner.view;
    this.server = settings.server && new MapServer(host, settings.server, replier);
    this.bulk = new BulkServer(host, settings.bulk, (client) => {
      // A peer that is in bulk_allow too still gets the cache, which is what it can follow.
      const own = this.itr?.tableFor(client);
      return typeof own === "object" ? own : this.server?.tableFor(client) ?? own;
    });
    this.acceptor = new TappedAcceptor(
      host,
      this.bulk,
      this.server?.sessions,
      this.itr?.sidecar.sharing,
    );
    this.uplinkCheck = new UplinkCheck(host, () => {
      const { itr } = this.settings;
      return itr?.probeInterval === undefined ? [] : itr.resolvers;
    }, this.pending);
  }

  /** In the order of loading. */
  get tables(): StoredTable[] {
    return [...this.itr?.tables ?? [], ...this.server?.tables ?? []];
  }

  /** What belongs in `state_dir`. */
  get files(): StateFile[] {
    return this.tables.map(({ file }) => file);
  }

  /** An agent without a map-cache has nothing to recover. */
  get ready(): boolean {
    return !this.drained && !this.impaired && (this.itr?.ready ?? true);
  }

  get drained(): boolean {
    return this.drainCounters !== undefined;
  }

  /** Has traffic go elsewhere, or come back. What comes all the same is served as ever. */
  drain(on: boolean): void {
    if (on === this.drained) return;
    this.drainCounters = on ? new DrainCounters(this.host.clock) : undefined;
    this.itr?.drain(this.drainCounters);
    this.#configureEtr();
  }

  start(handedOver: HandedOver = {}): void {
    this.#started = true;
    this.server?.start(handedOver.server === true);
    this.itr?.start(handedOver.itr === true);
    this.#configureEtr();
    this.uplinkCheck.onReturn = (resolver) => this.etr.serverReturned(resolver);
    this.uplinkCheck.start();
  }

  /**
   * An RLOC or a group's link has been lost, or has returned; `before` were the RLOCs in use. The
   * change is registered, and nothing waits out its back-off. Returns false before the start.
   */
  uplinksChanged(before: readonly Address[]): boolean {
    if (!this.#started) return false;
    const live = liveRlocs(this.host);
    if (`${live}` !== `${before}`) this.#configureEtr();
    for (const link of this.etr.links) link.retry();
    this.itr?.reconnect(before.filter((rloc) => !isAmong(live, rloc)));
    return true;
  }

  /** `settings` must have the same roles. An agent that has not started sends nothing for it. */
  reconfigure(settings: AgentSettings): void {
    this.settings = settings;
    this.cacheOwner.reconfigure(settings.cache);
    this.#replier.rate = settings.replyRate;
    this.bulk.settings = settings.bulk;
    this.server?.reconfigure(settings.server!);
    this.itr?.reconfigure(settings.itr!);
    this.#configureEtr();
  }

  stop(): void {
    for (const part of [this.itr, this.etr, this.server, this.acceptor, this.bulk]) part?.stop();
    this.uplinkCheck.stop();
  }

  #configureEtr(): void {
    if (!this.#started) return;
    const { rlocs } = this.host;
    const live = liveRlocs(this.host);
    let etr = withoutLost(this.settings.etr, rlocs.filter((rloc) => !isAmong(live, rloc)));
    if (hasTwoOfOneFamily(rlocs)) {
      etr = withIdentity(etr, this.settings.itr?.identity ?? identityAt(rlocs[0]));
    }
    this.etr.configure(this.drained ? demoted(etr, rlocs) : etr);
  }
}

/** The locators of the entries that have carried traffic. */
function correspondentsIn(cache: CacheView): Iterable<Correspondent> {
  const found = new Map<AddressKey, Correspondent>();
  const seen = new Set<number>();
  for (let slot = 0; slot < cache.table.slotLimit && found.size < MAX_CORRESPONDENTS; slot++) {
    if (cache.usesOf(slot) === 0 || !cache.table.has(slot) || seen.has(cache.setOf(slot))) continue;
    seen.add(cache.setOf(slot));
    for (const rloc of cache.locators.get(cache.setOf(slot)).addresses()) {
      found.set(rloc.key, { rloc, eid: cache.table.prefixOf(slot) });
    }
  }
  return found.values();
}
