/**
 * Finds out quickly that a peer no longer takes our redirects, and has the packets that it may not
 * have got sent again. It probes only peers that were just redirected to.
 *
 * As in BFD's echo mode (RFC 5880 section 6.4), a probe takes the way of the packets: same socket,
 * same port. Its answer therefore also acknowledges every packet before it. Silence at first only
 * turns redirects to other peers, which costs nothing if it was a false alarm. The peer's state
 * changes on the kernel's word, or after `dead_after`.
 */

import { Timer } from "../../host/clock.ts";
import { type DataPlane, type Packet, packetOf } from "../../host/data-plane.ts";
import { ownAddress, randomNonce } from "../../host/host.ts";
import type { Address } from "../../wire/address.ts";
import { MAX_NONCE, PEER_PROBE } from "../../wire/data-header.ts";
import { encodeMapReply, type MapReply } from "../../wire/map-reply.ts";
import { encodeMapRequest } from "../../wire/map-request.ts";
import type { Context } from "../context.ts";
import { EVERYTHING } from "../probing/probes.ts";
import type { Discovery } from "./discovery.ts";
import type { Peer, PeerList } from "./peer-list.ts";
import { Unacknowledged } from "./unacknowledged.ts";

const TICK = 10;

/** Probes in a row, beyond those in transit. Ticks are counted, so a stall of ours is not its fault. */
const MISSES = 5;

/** Each false alarm doubles the patience with a peer, up to this factor and for this long. */
const MAX_PATIENCE = 8;
const PATIENCE_TIME = 10_000;

/** The latest probes to a peer whose answers are still taken. */
const MAX_OPEN = 128;

/** How often a peer is asked whether it answers on its data port: while in doubt, and otherwise. */
const [ASK_SOON, ASK_LATER] = [1000, 30_000];

/** Linux sends one ICMP error a second to each address. */
const KNOCK_INTERVAL = 1500;

const PROBE = packetOf(PEER_PROBE);

class Watch {
  /** By data nonce, or by the negated number of a Map-Solicit: the last packet sent before it. */
  readonly open = new Map<number, number>();
  /** The numbers of the last packet that was sent to the peer, and of the last that it has got. */
  sent = 0;
  acknowledged = 0;
  misses = 0;
  silentSince = 0;
  probedAt = -Infinity;
  refusedAt = -Infinity;
  patience = 1;
  falseAlarmAt = -Infinity;
  /** The nonce of the question whether it answers on its data port. */
  question = 0n;
  askedAt = -Infinity;
}

export interface DataPathParts {
  readonly plane: DataPlane;
  readonly peers: PeerList;
  readonly discovery: Discovery;
  /** Decides anew on a packet. */
  again(packet: Packet): void;
}

export class DataPathMonitor {
  readonly #context: Context;
  readonly #parts: DataPathParts;
  readonly #watches = new WeakMap<Peer, Watch>();
  readonly #probed = new Set<Peer>();
  readonly #unacknowledged = new Unacknowledged();
  readonly #timer: Timer;

  constructor(context: Context, parts: DataPathParts) {
    this.#context = context;
    this.#parts = parts;
    this.#timer = new Timer(context.host.clock, () => this.#tick());
  }

  stop(): void {
    this.#timer.stop();
  }

  /** `packet` has just gone to `peer`. */
  redirected(packet: Packet, peer: Peer): void {
    this.#watch(peer).sent = this.#unacknowledged.add(packet, peer);
  }

  /** Its TCP connection has ended, as it does when its process dies. */
  doubt(peer: Peer): void {
    if (peer.state !== "ready" || peer.avoided || !this.#watches.get(peer)?.sent) return;
    this.#avoid(peer, true);
    this.#probe(peer, this.#watch(peer));
  }

  /** The kernel says that nobody listens on the data port of `address`. */
  refused(address: Address): void {
    const peer = this.#parts.peers.get(address);
    if (!peer || !this.#probed.has(peer)) return;
    this.#watchOf(peer).refusedAt = this.#context.host.clock.now();
    this.#parts.discovery.setReachable(peer, false);
    this.#recall(peer);
  }

  /** Answers a probe that has come to our data port. */
  answer(from: Address, nonce: number): void {
    const { host } = this.#context;
    if (!this.#parts.peers.trusts(from)) return;
    const reply = encodeMapReply({ nonce: BigInt(nonce), records: [], probe: true });
    host.send(reply, from, host.controlPort);
  }

  /** Whether `reply` answers one of our probes or questions. */
  takeReply({ nonce, echoNonce }: MapReply, from: Address): boolean {
    const peer = this.#parts.peers.get(from);
    const watch = peer && this.#watches.get(peer);
    if (!watch) return false;
    if (nonce === watch.question) peer.echoes = echoNonce === true;
    else return nonce <= MAX_NONCE && this.#heard(peer, watch, Number(nonce));
    return true;
  }

  /** `peer` has echoed the Map-Solicit with this number. That must do for an older release. */
  solicited(peer: Peer, number: number): void {
    const watch = this.#watches.get(peer);
    if (watch && !peer.echoes && !peer.unreachable) this.#heard(peer, watch, -1 - number);
  }

  /** Keeps `peer.echoes` current. The E bit of the answer to an RLOC-probe tells. */
  ask(peer: Peer): void {
    const { host } = this.#context;
    const watch = this.#watchOf(peer);
    const interval = peer.echoes === undefined || peer.unreachable ? ASK_SOON : ASK_LATER;
    if (host.clock.now() - watch.askedAt < interval) return;
    watch.askedAt = host.clock.now();
    const nonce = watch.question = randomNonce(host);
    const itrRlocs = [ownAddress(host, peer.address)];
    const request = encodeMapRequest({ nonce, itrRlocs, eids: [EVERYTHING], probe: true });
    host.send(request, peer.address, host.controlPort);
  }

  #watchOf(peer: Peer): Watch {
    let watch = this.#watches.get(peer);
    if (!watch) this.#watches.set(peer, watch = new Watch());
    return watch;
  }

  #watch(peer: Peer): Watch {
    const watch = this.#watchOf(peer);
    if (this.#probed.has(peer)) return watch;
    this.#probed.add(peer);
    watch.misses = 0;
    this.ask(peer);
    this.#timer.ensure(TICK);
    return watch;
  }

  #heard(peer: Peer, watch: Watch, probe: number): boolean {
    const now = this.#context.host.clock.now();
    const last = watch.open.get(probe);
    if (last === undefined) return false;
    watch.open.delete(probe);
    if (watch.misses > this.#limit(peer, watch) && !peer.unreachable) {
      watch.patience = Math.min(2 * watch.patience, MAX_PATIENCE);
      watch.falseAlarmAt = now;
    }
    watch.acknowledged = Math.max(watch.acknowledged, last);
    watch.misses = 0;
    this.#avoid(peer, false);
    this.#parts.discovery.setReachable(peer, true);
    return true;
  }

  #limit({ rtt = 0 }: Peer, { patience }: Watch): number {
    return MISSES * patience + Math.floor(2 * rtt / TICK);
  }

  #tick(): void {
    const { host, settings } = this.#context;
    const now = host.clock.now();
    for (const peer of this.#probed) {
      const watch = this.#watchOf(peer);
      if (now - watch.falseAlarmAt > PATIENCE_TIME) watch.patience = 1;
      if (watch.misses >= this.#limit(peer, watch)) this.#silent(peer, watch, now);
      const settled = watch.sent === watch.acknowledged && !peer.avoided && !peer.unreachable;
      if (settled || !peer.trusted) this.#release(peer);
      else if (!peer.unreachable) this.#probe(peer, watch);
      else if (!peer.echoes) this.#knock(peer, watch, now);
      else if (now - watch.probedAt >= settings.peers!.probeInterval) this.#probe(peer, watch);
    }
    if (this.#probed.size > 0) this.#timer.start(TICK);
  }

  #silent(peer: Peer, watch: Watch, now: number): void {
    const { deadAfter } = this.#context.settings.peers!;
    // It has answered on its control port since, so it is not merely slow.
    if (now - watch.silentSince >= deadAfter && peer.provenAt - watch.silentSince > deadAfter / 2) {
      this.#parts.discovery.setReachable(peer, false);
    }
    this.#avoid(peer, true);
    // The last ready peer keeps its packets, as it may only be busy.
    if (!this.#parts.peers.ready.includes(peer)) this.#recall(peer);
  }

  /** A peer that answers no probe is reachable again once one has not been refused. */
  #knock(peer: Peer, watch: Watch, now: number): void {
    this.ask(peer);
    if (now - Math.max(watch.probedAt, watch.refusedAt) < KNOCK_INTERVAL) return;
    if (watch.probedAt > watch.refusedAt) {
      watch.misses = 0;
      return this.#parts.discovery.setReachable(peer, true);
    }
    watch.probedAt = now;
    this.#parts.plane.encapsulate(PROBE, peer.address, 0);
  }

  #release(peer: Peer): void {
    this.#probed.delete(peer);
    this.#avoid(peer, false);
    this.#recall(peer);
  }

  #avoid(peer: Peer, avoided: boolean): void {
    if (peer.avoided === avoided) return;
    peer.avoided = avoided;
    this.#parts.peers.reindex();
  }

  #recall(peer: Peer): void {
    const watch = this.#watchOf(peer);
    const packets = this.#unacknowledged.between(peer, watch.acknowledged, watch.sent);
    watch.acknowledged = watch.sent;
    this.#context.host.stats.counters.redirects_recalled += packets.length;
    for (const packet of packets) this.#parts.again(packet);
  }

  #probe(peer: Peer, watch: Watch): void {
    const { host } = this.#context;
    const { plane, discovery } = this.#parts;
    watch.probedAt = host.clock.now();
    if (watch.misses++ === 0) watch.silentSince = watch.probedAt;
    this.ask(peer);
    const probe = peer.echoes ? host.random() & MAX_NONCE : -1 - discovery.probe(peer);
    if (peer.echoes) plane.encapsulate(PROBE, peer.address, probe);
    if (watch.open.size >= MAX_OPEN) watch.open.delete(watch.open.keys().next().value!);
    watch.open.set(probe, watch.sent);
  }
}
