/**
 * The daemon's packet path. It takes packets from the site, from xTRs and from peers, has decision.ts
 * decide on each, and carries that out.
 *
 * A packet with a mapping is encapsulated. One without raises a miss, and is redirected to a ready peer,
 * or held until the mapping comes. A packet for the local site is filtered and delivered. Nothing here
 * allocates for a packet that is sent on at once, and nothing here knows the map-cache but through the
 * FIB.
 */

import { type DataPlane, type Packet, packetOf, withBytes } from "../../host/data-plane.ts";
import type { DrainCounters } from "../../host/drain-counters.ts";
import type { Stats } from "../../host/stats.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, isAmong, isLinkLocal, isLoopback, isUnicast } from "../../wire/address.ts";
import { copyOf, NO_BYTES } from "../../wire/bytes.ts";
import { DATA_HEADER, instanceAt, isEncrypted, NO_NONCE, nonceAt } from "../../wire/data-header.ts";
import {
  destinationOffset,
  familyAt,
  flowHash,
  packetLength,
  sourceOffset,
} from "../../wire/ip.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { BaseContext } from "../context.ts";
import type { Fib, LearnedRecords } from "../fib/fib.ts";
import { hostKey } from "../reasons.ts";
import type { Decider, Decision } from "./decision.ts";
import { Egress } from "./egress.ts";
import { FirstPackets } from "./first-packets.ts";
import { type Held, HoldQueue } from "./hold-queue.ts";
import { NativeEgress } from "./native-egress.ts";
import { isRedirect, sourceOf, toAvoid } from "./origin.ts";
import { PeerEgress, type PeerParts } from "./peer-egress.ts";
import { type Filling, Quarantine } from "./quarantine.ts";
import { restorePacket, savePacket } from "./saved-packet.ts";
import type { SiteGate } from "./site-gate.ts";
import { SiteInstance } from "./site-instance.ts";
import { NOT_LOOKED_UP, TrafficCounters } from "./traffic/counters.ts";

export interface ForwarderParts extends PeerParts {
  readonly plane: DataPlane;
  readonly fib: Fib;
  readonly decider: Decider;
  readonly filling: Filling;
  readonly site: SiteGate;
  /** An xTR has handed us a packet for `destination`. */
  fromXtr(xtr: Address, destination: Prefix): void;
  /** Whether what has a nonce in the header at `at` is a probe, which it has dealt with. */
  takeProbe(bytes: Uint8Array, at: number, length: number, from: Address): boolean;
}

interface Waiting extends Held {
  readonly packet: Packet;
}

const MAX_AWAITED_HOPS = 256;

export class Forwarder {
  /** Present while the agent is drained. */
  drainCounters: DrainCounters | undefined;
  readonly traffic: TrafficCounters;
  readonly firstPackets: FirstPackets;

  readonly #context: BaseContext;
  readonly #stats: Stats;
  readonly #parts: ForwarderParts;
  readonly #egress: Egress;
  readonly #native: NativeEgress;
  readonly #toPeers: PeerEgress;
  readonly #instances: SiteInstance;
  readonly #held: HoldQueue<Waiting>;
  readonly #quarantine: Quarantine;
  /** The hops of paths for which packets are held, oldest first. */
  readonly #awaitedHops = new Set<Prefix>();
  readonly #destination = new Prefix(0, 4, 32);
  readonly #source = new Prefix(0, 4, 32);
  readonly #packet = packetOf(NO_BYTES);
  /** The last decision, if the rest of a frame may follow it. */
  #lead: Readonly<Decision> | undefined;

  constructor(context: BaseContext, parts: ForwarderParts) {
    this.#context = context;
    this.#stats = context.host.stats;
    this.#parts = parts;
    const traffic = this.traffic = new TrafficCounters(context);
    this.#egress = new Egress(context, parts.plane, traffic);
    this.#native = new NativeEgress(context.host.clock, parts.plane, this.#egress, traffic);
    this.#toPeers = new PeerEgress(this.#stats.counters, parts, this.#egress, traffic);
    this.#instances = new SiteInstance(context, parts.plane);
    this.#held = new HoldQueue(context, {
      isFilling: () => parts.filling.isFilling,
      expired: ({ packet }) => this.#giveUp(packet),
      displaced: ({ packet }) => traffic.dropped(packet, "hold_queue_full"),
    });
    this.firstPackets = new FirstPackets(context, parts, traffic);
    this.#quarantine = new Quarantine(context, parts.peers, traffic, parts.filling);
  }

  readonly checkpoint: Checkpoint<"held-packets"> = {
    name: "held-packets",
    plannedOnly: true,
    save: () => this.#held.all().map(({ packet }) => savePacket(packet)),
    restore: (saved) => saved.forEach((each) => this.again(restorePacket(each))),
  };

  get heldPackets(): number {
    return this.#held.size + this.firstPackets.size;
  }

  stop(): void {
    this.#held.stop();
    this.firstPackets.clear();
    this.#quarantine.stop();
  }

  /**
   * A packet from a TUN device: that of `tenant`, or the shared one. The kernel has counted the hop.
   * One that `follows` is cut from the same frame as the last, and can go the same way.
   */
  fromSite(bytes: Uint8Array, ip: number, end: number, follows = false, tenant?: number): void {
    const lead = follows ? this.#lead : undefined;
    this.#lead = lead;
    const { traffic } = this;
    const length = packetLength(bytes, ip, end);
    if (length === 0) return traffic.malformed();
    const instance = tenant ?? this.#instances.of(bytes, ip, length);
    const packet = this.#load(bytes, ip, length, instance ?? 0, undefined, NO_NONCE);
    const destination = this.#destinationOf(packet);
    if (lead) {
      this.#stats.counters.hits++;
      this.#parts.fib.touch(lead.slot);
      this.#carryOut(packet, destination, lead);
    } else if (instance === undefined || this.#parts.decider.isLocal(destination)) {
      traffic.dropped(packet, "not_routable");
    } else this.#forward(packet, destination);
  }

  /** A datagram from the data port, with its outer TTL and TOS. It is changed in place. */
  fromNetwork(
    bytes: Uint8Array,
    at: number,
    end: number,
    from: Address,
    ttl: number,
    tos: number,
  ): void {
    const { traffic } = this;
    const { peers, decider, site } = this.#parts;
    const ip = at + DATA_HEADER;
    const length = packetLength(bytes, ip, end);
    if (length === 0 || isEncrypted(bytes, at)) return traffic.malformed(from);
    const nonce = nonceAt(bytes, at);
    if (nonce !== NO_NONCE && this.#parts.takeProbe(bytes, at, length, from)) return;
    const packet = this.#load(bytes, ip, length, instanceAt(bytes, at), from, nonce);
    const destination = this.#destinationOf(packet);
    if (decider.isLocal(destination)) {
      const source = this.#sourceOf(packet);
      if (this.#isMartian(source)) return traffic.dropped(packet, "martian_source");
      if (!this.#admitsToSite(from, destination, source)) {
        return traffic.dropped(packet, "not_member");
      }
      traffic.received(packet, packet.nonce !== NO_NONCE && peers.trusts(from));
      if (!this.#egress.decapsulate(packet, ttl, tos, 0)) return;
      if (this.drainCounters || site.isAway(destination)) site.misdirected(packet, destination);
      this.drainCounters?.count("inbound", from);
      return this.#deliver(packet);
    }
    packet.fromPeer = peers.trusts(from);
    const fromXtr = isAmong(this.#context.settings.xtrs, from);
    if (fromXtr) this.#parts.fromXtr(from, destination);
    if (packet.fromPeer || fromXtr) {
      traffic.received(packet, packet.fromPeer);
      if (this.#egress.decapsulate(packet, ttl, tos, 1)) this.#forward(packet, destination);
    } else if (this.#quarantine.admit(bytes, at, end, from, ttl, tos)) return;
    else if (this.#context.settings.database.match(destination)) traffic.dropped(packet, "no_tun");
    else {
      traffic.dropped(packet, "untrusted_source");
      site.misdirected(packet, destination);
    }
  }

  /** Decides anew on a packet that has been taken in before. */
  again(packet: Packet): void {
    this.#forward(packet, this.#destinationOf(packet));
  }

  /** The FIB has new entries, which held packets may wait for. */
  learned(records: LearnedRecords): void {
    this.firstPackets.learned(records);
    const { size } = this.#awaitedHops;
    for (const hop of this.#awaitedHops) {
      if (Iterator.from(records).some(({ eid }) => eid.covers(hop))) this.#awaitedHops.delete(hop);
    }
    if (this.#awaitedHops.size < size) return this.release();
    if (this.#held.size === 0 || records.mayCover?.(this.#held.keys) === false) return;
    for (const { eid } of records) this.release(eid);
  }

  /** Tries the held packets again: those for `within`, or all. */
  release(within?: Prefix): void {
    this.#held.release(this.#retry, within);
    this.firstPackets.release(within);
  }

  /** Forwards what `peer` sent just before it became trusted. */
  releaseFrom(peer: Address): void {
    this.#quarantine.release(
      peer,
      ({ bytes, ttl, tos }) => this.fromNetwork(bytes, 0, bytes.length, peer, ttl, tos),
    );
  }

  readonly #retry = ({ packet }: Waiting): boolean => {
    const destination = this.#destinationOf(packet);
    if (!this.#parts.decider.isLocal(destination)) {
      return this.#carryOut(packet, destination, this.#decide(packet, destination));
    }
    // A reload has brought its destination into the site.
    this.#deliver(packet);
    return true;
  };

  #deliver(packet: Packet): void {
    this.traffic.delivered(packet);
    this.#parts.plane.deliver!(packet);
  }

  /** Nothing has turned up for a held packet. */
  #giveUp(packet: Packet): void {
    const destination = this.#destinationOf(packet);
    const slot = this.traffic.slot = this.#parts.fib.lookup(destination);
    const last = slot === NONE &&
      this.#parts.decider.lastResort(destination, packet.flow, sourceOf(packet), toAvoid(packet));
    if (last && this.#carryOut(packet, destination, last)) return;
    this.traffic.dropped(packet, "unresolved");
  }

  #load(
    bytes: Uint8Array,
    ip: number,
    length: number,
    instance: number,
    sender: Address | undefined,
    nonce: number,
  ): Packet {
    const packet = this.#packet;
    packet.bytes = bytes;
    packet.ip = ip;
    packet.length = length;
    packet.instance = instance;
    packet.sender = sender;
    packet.fromPeer = false;
    packet.nonce = nonce;
    this.traffic.slot = NOT_LOOKED_UP;
    return packet;
  }

  /** Valid until the next packet. */
  #destinationOf({ bytes, ip, instance }: Packet): Prefix {
    const at = destinationOffset(bytes, ip);
    return this.#destination.load(instance, familyAt(bytes, ip), bytes, at);
  }

  #sourceOf({ bytes, ip, instance }: Packet): Prefix {
    return this.#source.load(instance, familyAt(bytes, ip), bytes, sourceOffset(bytes, ip));
  }

  /** The kernel would not drop these: the TUN device has to accept the router's own addresses. */
  #isMartian(source: Prefix): boolean {
    return !isUnicast(source) || isLoopback(source) || source.family === 6 && isLinkLocal(source) ||
      this.#parts.plane.isRouterAddress?.(source) === true;
  }

  #admitsToSite(sender: Address, destination: Prefix, source: Prefix): boolean {
    return this.#parts.site.admits(sender, destination, source) ||
      this.#parts.peers.trusts(sender) ||
      isAmong(this.#context.settings.xtrs, sender);
  }

  #forward(packet: Packet, destination: Prefix): void {
    const { counters } = this.#stats;
    packet.flow = flowHash(packet.bytes, packet.ip, packet.length);
    const decision = this.#decide(packet, destination);
    const { action, slot } = decision;
    // The router's own programs have no other router to move to.
    if (
      this.drainCounters && action !== "not_routable" &&
      !this.#parts.plane.isRouterAddress?.(this.#sourceOf(packet))
    ) {
      this.drainCounters.count(packet.sender ? "relayed" : "outbound", packet.sender);
    }
    const waits = action === "redirect" || action === "hold" && !decision.missing;
    if (slot === NONE ? action !== "not_routable" : waits) {
      counters.misses++;
      this.#parts.fib.miss(destination, this.#hostOf(packet));
    } else if (slot !== NONE) counters.hits++;
    this.#lead = action === "encapsulate" && slot !== NONE && !this.drainCounters
      ? decision
      : undefined;
    if (!this.#carryOut(packet, destination, decision)) this.#hold(packet, destination);
  }

  #decide(packet: Packet, destination: Prefix): Readonly<Decision> {
    const { decider, fib } = this.#parts;
    const { flow, sender } = packet;
    const decision = decider.decide(destination, flow, sourceOf(packet), toAvoid(packet), sender);
    const { slot, locatorsDown, to, onward, missing } = decision;
    if (slot !== NONE) fib.touch(slot);
    if (locatorsDown || fib.wantsReport(destination, slot)) {
      fib.report({ destination, slot, host: this.#hostOf(packet), locatorsDown, locator: to });
    }
    if (onward?.lookup) fib.usedHop(onward.lookup, locatorsDown, to);
    if (missing) fib.missedHop(missing);
    if (missing && decision.action === "hold") {
      const awaited = this.#awaitedHops.add(missing);
      if (awaited.size > MAX_AWAITED_HOPS) awaited.delete(awaited.values().next().value!);
    }
    return decision;
  }

  #hostOf(packet: Packet): number {
    return hostKey(this.#sourceOf(packet));
  }

  /** Returns false if the packet has to wait. */
  #carryOut(packet: Packet, destination: Prefix, decision: Readonly<Decision>): boolean {
    const { action, slot, to } = decision;
    this.traffic.slot = action === "not_routable" ? NOT_LOOKED_UP : slot;
    switch (action) {
      case "hold":
        return false;
      case "redirect":
        this.#toPeers.redirect(packet, destination, decision.peer!);
        return true;
      case "encapsulate":
        this.#egress.toLocator(packet, to!, decision.onward);
        if (packet.fromPeer && !isRedirect(packet) && !decision.onward?.underway) {
          this.#parts.site.misdirected(packet, destination);
        }
        break;
      case "proxy-etr":
        this.#egress.toProxyEtr(packet, to!);
        break;
      case "native":
        this.#native.send(packet);
        break;
      case "unreachable":
      case "unregistered":
        this.traffic.dropped(packet, action === "unreachable" ? "negative_mapping" : action);
        this.#egress.report("unreachable", packet);
        break;
      default:
        this.traffic.dropped(packet, action);
    }
    if (slot === NONE) return true;
    if (this.#parts.fib.isStale(slot)) this.#stats.counters.stale_hits++;
    if (packet.fromPeer) this.#toPeers.served(packet, destination, slot);
    return true;
  }

  #hold(packet: Packet, destination: Prefix): void {
    const { traffic } = this;
    const host = this.#hostOf(packet);
    if (!this.#held.makeRoom(destination, host, packet.length)) {
      return traffic.dropped(packet, "hold_queue_full");
    }
    const bytes = copyOf(packet.bytes, packet.ip, packet.ip + packet.length);
    const since = this.#context.host.clock.now();
    this.#held.add(destination, host, { bytes, since, packet: withBytes(packet, bytes) });
    traffic.held(packet);
  }
}
