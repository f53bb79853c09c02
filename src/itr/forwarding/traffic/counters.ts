/**
 * Counts the end of each packet: in the agent's counters, by its far end, and by its mapping.
 *
 * Every packet ends in exactly one call here, which is also where `trace` sees it. The tables by
 * address and by prefix have a fixed size, so counting allocates nothing.
 */

import type { Packet } from "../../../host/data-plane.ts";
import type { DropReason, Stats } from "../../../host/stats.ts";
import { NONE } from "../../../table/columns.ts";
import type { Address } from "../../../wire/address.ts";
import type { BaseContext } from "../../context.ts";
import { type Bounds, TrafficByAddress, Way } from "./by-address.ts";
import { TrafficByPrefix } from "./by-prefix.ts";

export const PEER_BOUNDS: Bounds = { rows: 1024, lasting: 64 };
export const LOCATOR_BOUNDS: Bounds = { rows: 4096, lasting: 128 };

/** In place of a slot, for a packet that has ended before the map-cache was asked. */
export const NOT_LOOKED_UP = -2;

/** What becomes of a packet that is not dropped. A "copy" is one more of a replicated packet. */
export type Passage =
  | "encapsulate"
  | "copy"
  | "proxy-etr"
  | "native"
  | "redirect"
  | "hold"
  | "deliver";

/** `slot` is the entry that matched, `NONE` or `NOT_LOOKED_UP`. The packet is not kept. */
export interface PacketWatcher {
  passed(packet: Packet, slot: number, passage: Passage, to?: Address): void;
  dropped(packet: Packet, slot: number, reason: DropReason): void;
  /** What came from `sender`, or from the site, holds no packet. */
  malformed(sender: Address | undefined): void;
}

export class TrafficCounters {
  readonly peers: TrafficByAddress;
  readonly locators: TrafficByAddress;
  readonly prefixes: TrafficByPrefix = new TrafficByPrefix();
  /** The entry by which the packet in hand was decided. */
  slot: number = NOT_LOOKED_UP;
  /** Present while somebody traces. */
  watcher: PacketWatcher | undefined = undefined;

  readonly #counters: Stats["counters"];
  readonly #drops: Stats["drops"];

  constructor({ host }: BaseContext) {
    this.#counters = host.stats.counters;
    this.#drops = host.stats.drops;
    this.peers = new TrafficByAddress(host.clock, PEER_BOUNDS);
    this.locators = new TrafficByAddress(host.clock, LOCATOR_BOUNDS);
  }

  /** The packet has come through a tunnel, from a sender that is admitted. */
  received({ sender, length }: Packet, asPeer: boolean): void {
    (asPeer ? this.peers : this.locators).count(sender!, Way.received, length);
  }

  encapsulated(packet: Packet, to: Address): void {
    this.#counters.encapsulated++;
    this.#counters.encapsulated_bytes += packet.length;
    this.#left(packet, "encapsulate", to);
  }

  copied(packet: Packet, to: Address): void {
    this.locators.count(to, Way.sent, packet.length);
    this.watcher?.passed(packet, this.slot, "copy", to);
  }

  /** To a Proxy-ETR, or else to the kernel. */
  sentNatively(packet: Packet, proxyEtr?: Address): void {
    this.#counters.native++;
    this.#left(packet, proxyEtr ? "proxy-etr" : "native", proxyEtr);
  }

  redirected(packet: Packet, peer: Address): void {
    this.#counters.redirected++;
    this.peers.count(peer, Way.sent, packet.length);
    this.watcher?.passed(packet, this.slot, "redirect", peer);
  }

  held(packet: Packet): void {
    this.#counters.held++;
    this.watcher?.passed(packet, this.slot, "hold");
  }

  delivered(packet: Packet): void {
    this.#counters.delivered++;
    this.#counters.delivered_bytes += packet.length;
    this.watcher?.passed(packet, NOT_LOOKED_UP, "deliver");
  }

  dropped(packet: Packet, reason: DropReason): void {
    this.#drops[reason]++;
    this.watcher?.dropped(packet, this.slot, reason);
  }

  malformed(sender?: Address): void {
    this.#drops.malformed_packet++;
    this.watcher?.malformed(sender);
  }

  #left(packet: Packet, passage: Passage, to: Address | undefined): void {
    const { slot } = this;
    if (to) this.locators.count(to, Way.sent, packet.length);
    if (slot > NONE) this.prefixes.count(slot, packet.length);
    this.watcher?.passed(packet, slot, passage, to);
  }
}
