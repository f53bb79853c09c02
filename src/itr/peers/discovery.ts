/**
 * Finds the other agents of the domain, and decides whom to trust (ITR failure draft).
 *
 * Agents announce themselves by multicast, are named in the config, or are heard of from other
 * peers. Each of those only makes a candidate. The HMAC does not cover the source address, so any
 * message can be replayed from anywhere. Only the echo of a fresh nonce of ours, from the address
 * that the peer has signed, makes or keeps a peer trusted.
 *
 * A trusted peer that sets the D bit is ready. It takes the packets for which we have no mapping,
 * and answers each with the mapping that it used (redirects.ts). data-path.ts watches that those
 * packets arrive.
 */

import { Timer } from "../../host/clock.ts";
import { canReach, jittered } from "../../host/host.ts";
import { Repeats } from "../../host/repeats.ts";
import { AddressBuckets } from "../../host/token-bucket.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { type Address, isAmong, isUnicast } from "../../wire/address.ts";
import { decodeMapSolicit, type MapSolicit } from "../../wire/map-solicit.ts";
import { inNetworks } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import type { Context } from "../cache/context.ts";
import type { PeerSettings } from "../settings.ts";
import { Aliases } from "./aliases.ts";
import { Peer, type PeerList, type PeerState } from "./peer-list.ts";
import { Solicitor } from "./solicitor.ts";
import { WrongKeys } from "./wrong-keys.ts";

/** How often a peer that does not answer is asked, and how long it stays in the list. */
const SLOW_PROBE_INTERVAL = 1000;
const CANDIDATE_LIFETIME = 10_000;
const DOWN_LIFETIME = 600_000;

/** The least time between two probes that another ITR's messages cause. */
const PROBE_SPACING = 50;

/** After a start or a cache loss, the group is asked each second for this long, or until one answers. */
const SOLICIT_TIME = 5000;

/** Peers listed in the answer to a routine probe. The window rotates through the list. */
const GOSSIP_WINDOW = 8;

/** For each address that is not trusted: what it can make us verify and answer. */
const STRANGER_RATE = { perSecond: 100, burst: 200 };

export interface DiscoveryEvents {
  changed(peer: Peer, before: PeerState): void;
  /** `peer` has echoed the probe with this number. */
  echoed(peer: Peer, number: number): void;
}

export class Discovery {
  readonly wrongKeys: WrongKeys = new WrongKeys();
  readonly aliases: Aliases;

  readonly #context: Context;
  readonly #list: PeerList;
  readonly #events: DiscoveryEvents;
  readonly #solicitor: Solicitor;
  readonly #strangers: AddressBuckets;
  readonly #mismatches: Repeats;
  readonly #probeTimer: Timer;
  readonly #announcement: Timer;
  #trusted: Address[] = [];
  #solicitUntil = 0;
  #solicitedAt = 0;

  constructor(context: Context, list: PeerList, events: DiscoveryEvents) {
    const { clock } = context.host;
    this.#context = context;
    this.#list = list;
    this.#events = events;
    this.#solicitor = new Solicitor(context);
    this.aliases = new Aliases(context.host);
    this.#strangers = new AddressBuckets(clock);
    this.#mismatches = new Repeats(clock);
    this.#probeTimer = new Timer(clock, () => this.#probe());
    this.#announcement = new Timer(clock, () => this.#announce(false));
  }

  get #settings(): PeerSettings {
    return this.#context.settings.peers!;
  }

  /** A successor trusts our peers for as long as they have to echo a nonce of its own. */
  readonly checkpoint: Checkpoint<"peers"> = {
    name: "peers",
    early: true,
    save: () =>
      [...this.#list.all()].filter(({ trusted }) => trusted).map((
        { address, recovered, sync },
      ) => ({
        address: `${address}`,
        ready: recovered,
        sync: sync && [`${sync.address}`, sync.port, sync.protocol],
      })),
    restore: (peers) => {
      const provenProbe = ++this.#solicitor.lastProbe;
      for (const { address, ready, sync } of peers) {
        const peer = this.#candidate(parseAddress(address));
        if (!peer) continue;
        Object.assign(peer, { trusted: true, ready, provenProbe, provenAt: peer.addedAt });
        peer.sync = sync && { address: parseAddress(sync[0]), port: sync[1], protocol: sync[2] };
        this.#trusted.push(peer.address);
      }
      this.#list.reindex();
    },
  };

  start(ready: boolean): void {
    this.#solicitor.ready = ready;
    this.solicit();
    this.#probe();
    this.#announcement.start(jittered(this.#context.host, this.#settings.announceInterval));
  }

  /** Says D=0 a last time, so that peers stop redirecting at once. */
  stop(): void {
    this.#solicitor.ready = false;
    this.#announce(true);
    this.#probeTimer.stop();
    this.#announcement.stop();
  }

  /** Asks the group and every known peer, as an ITR does that has lost its cache. */
  solicit(): void {
    this.#solicitedAt = this.#context.host.clock.now();
    this.#solicitUntil = this.#solicitedAt + SOLICIT_TIME;
    this.#solicitor.request([...this.#settings.groups, ...this.#trusted]);
  }

  setReady(ready: boolean): void {
    this.#solicitor.ready = ready;
    this.#announce(true);
  }

  /** Asks `peer` out of turn, and returns the number of that probe. */
  probe(peer: Peer): number {
    this.#solicitor.request([peer.address]);
    return this.#solicitor.lastProbe;
  }

  /** Whether packets get to its data port. */
  setReachable(peer: Peer, reachable: boolean): void {
    if (peer.unreachable === reachable) this.#change(peer, () => peer.unreachable = !reachable);
  }

  receive(bytes: Uint8Array, from: Address, port: number, asked?: Address): void {
    const { host } = this.#context;
    if (isAmong(host.rlocs, from)) return;
    if (!this.#list.trusts(from) && !this.#strangers.take(from, STRANGER_RATE)) {
      host.stats.drops.rate_limited++;
      return;
    }
    const message = decodeMapSolicit(bytes);
    if (!this.#settings.keys.some((key) => key.verifies(bytes, message.auth))) {
      return this.wrongKeys.report(host, from, message.auth.keyId);
    }
    // One of our own messages, sent back to us.
    if (message.sync && isAmong(host.rlocs, message.sync.address)) {
      host.stats.drops.address_mismatch++;
      return;
    }
    const genuine = message.sync?.address.equals(from) || inNetworks(this.#settings.allow, from);
    if (message.reply && message.nonce !== 0n) return this.#takeEcho(message, from, genuine);

    const peer = this.#candidate(from);
    if (peer && genuine) {
      peer.lastSeen = host.clock.now();
      if (!message.ready && peer.recovered) {
        this.#change(peer, () => peer.suspendedAtProbe = this.#solicitor.lastProbe);
      }
    }
    const routine = peer?.trusted && message.ready === peer.recovered;
    // Our probe goes first, so that the peer is trusted by the time it redirects to us.
    if (peer && !routine) this.#probeNow([peer]);
    if (message.reply) this.#takeGossip(message);
    else {
      const listed = !genuine ? [] : routine ? this.#gossipWindow() : this.#trusted;
      const aliases = genuine ? this.aliases.ours(from, asked) : [];
      this.#solicitor.reply(message, [...aliases, ...listed], from, port);
    }
  }

  #takeEcho(message: MapSolicit, from: Address, genuine: boolean): void {
    const { host } = this.#context;
    const probe = this.#solicitor.probeOf(message.nonce);
    if (!probe) {
      host.stats.drops.unknown_nonce++;
      return;
    }
    if (!genuine) {
      host.stats.drops.address_mismatch++;
      if (!this.#mismatches.isNews(from.key)) return;
      const signed = message.sync ? `signs as ${message.sync.address}` : "signs no address";
      return host.log("address_mismatch", `${from} ${signed}; to trust it, add it to peers.allow`);
    }
    const peer = this.#candidate(from);
    // One nonce goes to all, so a peer that is asked at two addresses echoes it twice.
    if (!peer || probe.number < peer.provenProbe) return;
    for (const alias of this.aliases.take(peer, message.peers)) this.#forget(alias);
    if (probe.number === peer.provenProbe) return;
    this.wrongKeys.delete(from.key);
    peer.lastSeen = host.clock.now();
    peer.rtt = peer.lastSeen - probe.sentAt;
    peer.sync = message.sync;
    peer.provenAt = probe.sentAt;
    this.#change(peer, () => {
      peer.provenProbe = probe.number;
      peer.trusted = true;
      peer.ready = message.ready;
    });
    this.#events.echoed(peer, probe.number);
    this.#takeGossip(message);
  }

  #forget(address: Address): void {
    const peer = this.#list.get(address);
    if (!peer) return;
    if (peer.trusted) this.#change(peer, () => peer.trusted = false);
    this.#list.delete(peer);
  }

  #takeGossip({ peers }: MapSolicit): void {
    const unknown = peers.filter((each) => !this.#list.get(each) && !this.aliases.has(each));
    this.#probeNow(unknown.flatMap((address) => this.#candidate(address) ?? []));
  }

  #gossipWindow(): Address[] {
    const trusted = this.#trusted;
    if (trusted.length <= GOSSIP_WINDOW) return trusted;
    const first = (this.#context.host.random() >>> 0) % trusted.length;
    return Array.from(
      { length: GOSSIP_WINDOW },
      (_, index) => trusted[(first + index) % trusted.length],
    );
  }

  /** The entry for `address`, added if need be. In a full list it replaces an untrusted one. */
  #candidate(address: Address): Peer | undefined {
    const { host } = this.#context;
    const known = this.#list.get(address);
    if (known) return known;
    if (!isUnicast(address) || !canReach(host, address) || isAmong(host.rlocs, address)) return;
    if (this.#list.size >= this.#settings.maxPeers) {
      host.stats.drops.table_full++;
      const spare = [...this.#list.all()].find((peer) => !peer.trusted && !this.#isStatic(peer));
      if (!spare) return undefined;
      this.#list.delete(spare);
    }
    const peer = new Peer(address, host.clock.now());
    this.#list.add(peer);
    return peer;
  }

  #isStatic(peer: Peer): boolean {
    return isAmong(this.#settings.static, peer.address);
  }

  #probeNow(peers: readonly Peer[]): void {
    const now = this.#context.host.clock.now();
    const due = peers.filter((peer) => now - peer.probedAt >= PROBE_SPACING);
    for (const peer of due) peer.probedAt = now;
    this.#solicitor.request(due.map((peer) => peer.address));
  }

  #probe(): void {
    const { probeInterval, deadAfter, groups } = this.#settings;
    const now = this.#context.host.clock.now();
    for (const address of this.#settings.static) {
      if (!this.aliases.has(address)) this.#candidate(address);
    }
    const targets: Address[] = [];
    for (const peer of this.#list.all()) {
      const silence = now - Math.max(peer.provenAt, peer.addedAt);
      if (peer.trusted && now - peer.provenAt >= deadAfter) {
        this.#change(peer, () => {
          peer.trusted = peer.unreachable = false;
          peer.echoes = undefined;
          peer.missed = true;
        });
      } else if (this.#isStatic(peer)) peer.missed ||= silence >= deadAfter;
      else if (silence >= (peer.missed ? DOWN_LIFETIME : CANDIDATE_LIFETIME) && !peer.trusted) {
        this.#list.delete(peer);
        continue;
      }
      if (silence < 4 * deadAfter || now - peer.probedAt >= SLOW_PROBE_INTERVAL) {
        targets.push(peer.address);
      }
      if (!peer.trusted && targets.at(-1) === peer.address) peer.probedAt = now;
    }
    const lonely = this.#trusted.length === 0 && now < this.#solicitUntil;
    if (lonely && now - this.#solicitedAt >= SLOW_PROBE_INTERVAL) {
      this.#solicitedAt = now;
      targets.push(...groups);
    }
    this.#solicitor.request(targets);
    this.#probeTimer.start(probeInterval);
  }

  /** A change also goes to each peer, since the network may have no multicast. */
  #announce(changed: boolean): void {
    const { groups, announceInterval } = this.#settings;
    this.#solicitor.announce(this.#trusted, changed ? [...groups, ...this.#trusted] : groups);
    this.#announcement.start(jittered(this.#context.host, announceInterval));
  }

  #change(peer: Peer, update: () => void): void {
    const { host } = this.#context;
    const { state: before, trusted: wasTrusted } = peer;
    update();
    if (peer.state === before) return;
    this.#list.reindex();
    if (peer.trusted !== wasTrusted) {
      this.#trusted = [...this.#list.all()].filter((each) => each.trusted)
        .map((each) => each.address);
    }
    if (peer.state === "unreachable") {
      host.log("peer_down", `peer ${peer.address} takes no packets on its data port`);
    } else if (peer.trusted) host.log("peer_up", `peer ${peer.address} is ${peer.state}`);
    else host.log("peer_down", `peer ${peer.address} is down`);
    this.#events.changed(peer, before);
  }
}
