/**
 * Finds out quickly that a peer no longer takes our redirects, and has the packets that it may not
 * have got sent again. It probes only the peers that were just redirected to.
 *
 * As in BFD's echo mode (RFC 5880 section 6.4), a probe takes the way of the packets: same socket,
 * same port. Its answer therefore also acknowledges every packet before it. Silence at first only
 * turns redirects to other peers, which costs nothing if it was a false alarm. The peer's state
 * changes on the kernel's word, or after `dead_after`.
 *
 * The drafts have no such probe, so another implementation gets Map-Solicit-Requests in its place.
 */

import { BoundedMap } from "../../host/bounded-map.ts";
import type { Clock } from "../../host/clock.ts";
import { type DataPlane, type Packet, packetOf } from "../../host/data-plane.ts";
import { ownAddress } from "../../host/host.ts";
import { LivenessMonitor, type Monitored } from "../../host/liveness.ts";
import type { Address } from "../../wire/address.ts";
import { MAX_NONCE, PEER_PROBE } from "../../wire/data-header.ts";
import { encodeMapReply, type MapReply } from "../../wire/map-reply.ts";
import { encodeMapRequest } from "../../wire/map-request.ts";
import { type BaseContext, EVERYTHING } from "../context.ts";
import type { Discovery } from "./discovery.ts";
import type { Peer, PeerList } from "./peer-list.ts";
import { Unacknowledged } from "./unacknowledged.ts";

const PROBE_INTERVAL = 10;
/** Probes in a row that go unanswered, beyond those in transit. */
const MISSES = 5;
/** Each false alarm doubles the misses that a peer is allowed, up to this factor and for this long. */
const MAX_MULTIPLIER = 8;
const MULTIPLIER_TIME = 10_000;
/** The latest Map-Solicit-Requests to a peer whose answers still acknowledge packets. */
const MAX_SOLICITS = 128;
/** How often a peer is asked whether it answers on its data port: while in doubt, and otherwise. */
const [ASK_SOON, ASK_LATER] = [1000, 30_000];
/** Linux sends one ICMP error a second to each address, so a port that is still closed says so in this time. */
const REFUSAL_TIME = 1500;
const PROBE = packetOf(PEER_PROBE);

/** The way of our packets to one peer. */
class DataPath {
  readonly monitor: LivenessMonitor;
  /** By the number of a Map-Solicit-Request: the last packet that was sent before it. */
  readonly solicits: Map<number, number> = new BoundedMap(MAX_SOLICITS);
  /** The numbers of the last packet that was sent to the peer, and of the last that it has got. */
  sent = 0;
  acknowledged = 0;
  silentSince = 0;
  refusedAt = -Infinity;
  multiplier = 1;
  falseAlarmAt = -Infinity;
  /** When it was last asked whether it answers on its data port. */
  askedAt = -Infinity;

  constructor(clock: Clock, target: Monitored) {
    this.monitor = new LivenessMonitor(clock, target);
  }
}

export interface DataPathParts {
  readonly plane: DataPlane;
  readonly peers: PeerList;
  readonly discovery: Discovery;
  /** Decides anew on a packet. */
  again(packet: Packet): void;
}

export class DataPathMonitor {
  readonly #context: BaseContext;
  readonly #parts: DataPathParts;
  readonly #paths = new WeakMap<Peer, DataPath>();
  readonly #probed = new Set<Peer>();
  readonly #unacknowledged = new Unacknowledged();

  constructor(context: BaseContext, parts: DataPathParts) {
    this.#context = context;
    this.#parts = parts;
  }

  stop(): void {
    for (const peer of this.#probed) this.#pathTo(peer).monitor.stop();
  }

  /** `packet` has just gone to `peer`. */
  redirected(packet: Packet, peer: Peer): void {
    this.#watch(peer).sent = this.#unacknowledged.add(packet, peer);
  }

  /** The TCP connection to `peer` has ended, as it does when the peer's process dies. */
  connectionLost(peer: Peer): void {
    if (peer.state !== "ready" || peer.avoided || !this.#paths.get(peer)?.sent) return;
    this.#avoid(peer, true);
    this.#watch(peer).monitor.check();
  }

  /** The kernel says that nobody listens on the data port of `address`. */
  refused(address: Address): void {
    const peer = this.#parts.peers.get(address);
    if (!peer || !this.#probed.has(peer)) return;
    this.#pathTo(peer).refusedAt = this.#context.host.clock.now();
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

  /** `peer` has echoed the Map-Solicit-Request with this number. */
  echoed(peer: Peer, number: number): void {
    const path = this.#paths.get(peer);
    const last = path?.solicits.get(number);
    if (!path || last === undefined) return;
    const closed = peer.unreachable &&
      this.#context.host.clock.now() - path.refusedAt < REFUSAL_TIME;
    if (!closed) this.#heard(peer, path, last);
  }

  #pathTo(peer: Peer): DataPath {
    const known = this.#paths.get(peer);
    if (known) return known;
    const interval = (): number =>
      peer.unreachable ? this.#context.settings.peers!.probeInterval : PROBE_INTERVAL;
    const path: DataPath = new DataPath(this.#context.host.clock, {
      interval,
      timeout: interval,
      maxMisses: () => MISSES * path.multiplier + Math.floor(2 * (peer.rtt ?? 0) / PROBE_INTERVAL),
      probe: () => this.#probe(peer, path),
      changed: () => {},
    });
    this.#paths.set(peer, path);
    return path;
  }

  #watch(peer: Peer): DataPath {
    const path = this.#pathTo(peer);
    if (this.#probed.has(peer)) return path;
    this.#probed.add(peer);
    path.monitor.heard();
    path.monitor.start(PROBE_INTERVAL);
    this.#askForEchoes(peer, path);
    return path;
  }

  /** Keeps `peer.echoes` current. The E bit of the answer to an RLOC-probe tells. */
  #askForEchoes(peer: Peer, path: DataPath): void {
    const { host, pending } = this.#context;
    const interval = peer.echoes === undefined || peer.unreachable ? ASK_SOON : ASK_LATER;
    if (host.clock.now() - path.askedAt < interval) return;
    path.askedAt = host.clock.now();
    const answered = ({ echoNonce }: MapReply): boolean => peer.echoes = echoNonce === true;
    const nonce = pending.add({ reason: "peer-probe", probe: true, from: peer.address, answered });
    const itrRlocs = [ownAddress(host, peer.address)];
    host.send(
      encodeMapRequest({ nonce, itrRlocs, eids: [EVERYTHING], probe: true }),
      peer.address,
      host.controlPort,
    );
  }

  /** Returns false, and ends the probing, once there is nothing left to find out. */
  #probe(peer: Peer, path: DataPath): boolean {
    const { host, pending } = this.#context;
    const { plane, discovery } = this.#parts;
    const { monitor } = path;
    const now = host.clock.now();
    if (now - path.falseAlarmAt > MULTIPLIER_TIME) path.multiplier = 1;
    if (monitor.misses === 0) path.silentSince = now;
    if (!monitor.up) this.#silent(peer, path, now);
    const { sent, acknowledged } = path;
    if (!peer.trusted || sent === acknowledged && !peer.avoided && !peer.unreachable) {
      monitor.stop();
      this.#probed.delete(peer);
      this.#avoid(peer, false);
      this.#recall(peer);
      return false;
    }
    this.#askForEchoes(peer, path);
    if (!peer.echoes) path.solicits.set(discovery.probe(peer), sent);
    // A port that is closed refuses the probe, whether or not the peer would answer it.
    if (!peer.echoes && !peer.unreachable) return true;
    const answered = (): void => {
      pending.delete(nonce);
      this.#heard(peer, path, sent);
    };
    const nonce = pending.add(
      { reason: "peer-probe", probe: true, from: peer.address, answered },
      () => BigInt(host.random() & MAX_NONCE),
    );
    plane.encapsulate(PROBE, peer.address, Number(nonce));
    return true;
  }

  /** The peer has answered a probe that was sent after the packet with the number `last`. */
  #heard(peer: Peer, path: DataPath, last: number): void {
    if (!path.monitor.up && !peer.unreachable) {
      path.multiplier = Math.min(2 * path.multiplier, MAX_MULTIPLIER);
      path.falseAlarmAt = this.#context.host.clock.now();
    }
    path.acknowledged = Math.max(path.acknowledged, last);
    this.#avoid(peer, false);
    this.#parts.discovery.setReachable(peer, true);
    if (this.#probed.has(peer)) path.monitor.heard();
  }

  #silent(peer: Peer, { silentSince }: DataPath, now: number): void {
    const { deadAfter } = this.#context.settings.peers!;
    // The peer has answered on its control port since, so it is not merely slow.
    if (now - silentSince >= deadAfter && peer.provenAt - silentSince > deadAfter / 2) {
      this.#parts.discovery.setReachable(peer, false);
    }
    this.#avoid(peer, true);
    // The last ready peer keeps its packets, as it may only be busy.
    if (!this.#parts.peers.ready.includes(peer)) this.#recall(peer);
  }

  #avoid(peer: Peer, avoided: boolean): void {
    if (peer.avoided === avoided) return;
    peer.avoided = avoided;
    this.#parts.peers.reindex();
  }

  /** Decides anew on the packets that `peer` has not acknowledged. */
  #recall(peer: Peer): void {
    const path = this.#pathTo(peer);
    const packets = this.#unacknowledged.between(peer, path.acknowledged, path.sent);
    path.acknowledged = path.sent;
    this.#context.host.stats.counters.redirects_recalled += packets.length;
    for (const packet of packets) this.#parts.again(packet);
  }
}
