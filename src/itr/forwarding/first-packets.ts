/**
 * Decides on the packets that wait in the kernel, before it routes them, because no route says
 * whether their destination is LISP. The kernel then routes and translates each packet only once.
 *
 * A packet may be offered twice. It is first offered before connection tracking, since
 * packets that wait behind that would each start a connection of their own. If it can go neither
 * natively nor through a tunnel, it is passed on undecided: NAT may yet change its destination.
 */

import { type DataPlane, LONGEST_DEFAULT, type Packet, packetOf } from "../../host/data-plane.ts";
import type { DropReason } from "../../host/stats.ts";
import { NONE } from "../../table/columns.ts";
import { copyOf } from "../../wire/bytes.ts";
import { destinationOffset, flowHash, hostAt, sourceOffset } from "../../wire/ip.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { BaseContext } from "../context.ts";
import type { Fib, LearnedRecords } from "../fib/fib.ts";
import { hostKey } from "../reasons.ts";
import type { Decider, ForwardingAction } from "./decision.ts";
import { type Held, HoldQueue } from "./hold-queue.ts";
import type { Filling } from "./quarantine.ts";
import { SiteInstance } from "./site-instance.ts";
import type { TrafficCounters } from "./traffic/counters.ts";

export type Verdict =
  /** The destination is in this LISP site, which needs a route into the TUN device. */
  | Prefix
  /** The packet goes by the host's routes, and so may later ones between its two addresses. */
  | "native"
  /** The packet goes into the TUN device, to reach a peer or a Proxy-ETR. */
  | "device"
  | "undecided"
  /** The packet is dropped, with an ICMP error or without. */
  | "refuse"
  | "drop";

export interface FirstPacket {
  /** The start of the packet. */
  readonly bytes: Uint8Array;
  /** "router" is for the router's own packets from an address outside the site, which are never dropped. */
  readonly from: "site" | "router";
  /** The packet has yet to pass connection tracking and the operator's chains, and is offered again then. */
  readonly early: boolean;
  readonly hasNat: boolean;
  decide(verdict: Verdict, destination: Prefix): void;
}

export interface FirstPacketParts {
  readonly plane: DataPlane;
  readonly fib: Fib;
  readonly decider: Decider;
  readonly filling: Filling;
}

type Waiting = FirstPacket & Held;

/** The actions that end a packet, with the verdict and the reason to count. */
const REFUSALS: Partial<Record<ForwardingAction, [Verdict, DropReason]>> = {
  unreachable: ["refuse", "negative_mapping"],
  unregistered: ["refuse", "unregistered"],
  negative_mapping: ["drop", "negative_mapping"],
  hold: ["drop", "unresolved"],
};

export class FirstPackets {
  readonly #context: BaseContext;
  readonly #parts: FirstPacketParts;
  readonly #traffic: TrafficCounters;
  readonly #instances: SiteInstance;
  readonly #held: HoldQueue<Waiting>;

  constructor(context: BaseContext, parts: FirstPacketParts, traffic: TrafficCounters) {
    this.#context = context;
    this.#parts = parts;
    this.#traffic = traffic;
    this.#instances = new SiteInstance(context, parts.plane);
    this.#held = new HoldQueue(context, {
      isFilling: () => parts.filling.isFilling,
      expired: (first) => this.#settle(first, true),
      displaced: (first) => this.#turnAway(first),
    });
  }

  get size(): number {
    return this.#held.size;
  }

  /** `first.bytes` are not kept. */
  take(first: FirstPacket): void {
    const [packet, destination] = this.#read(first);
    this.#use(packet, destination);
    if (this.#settle(first)) return;
    const host = hostOf(packet);
    if (!this.#held.makeRoom(destination, host, packet.length)) return this.#turnAway(first);
    const since = this.#context.host.clock.now();
    this.#held.add(destination, host, { ...first, bytes: copyOf(first.bytes), since });
    this.#context.host.stats.counters.misses++;
    this.#traffic.held(packet);
  }

  /**
   * For a packet that the kernel has forwarded natively by itself. It keeps the mapping fresh. Returns
   * whether such packets may go on so; without a mapping they may, until the answer comes.
   */
  stillNative(sample: Omit<FirstPacket, "early" | "decide">): boolean {
    const [packet, destination] = this.#read(sample);
    this.#use(packet, destination);
    const action = this.#actionFor(sample, packet, destination, false);
    return action === "native" || action === "hold" || action === "redirect";
  }

  learned(records: LearnedRecords): void {
    if (this.size === 0 || records.mayCover?.(this.#held.keys) === false) return;
    for (const { eid } of records) this.release(eid);
  }

  /** Tries the waiting packets again: those for `within`, or all. */
  release(within?: Prefix): void {
    this.#held.release((first) => this.#settle(first), within);
  }

  /** Forgets the waiting packets, which stay in the kernel. */
  clear(): void {
    this.#held.release(() => true);
    this.#held.stop();
  }

  #use(packet: Packet, destination: Prefix): void {
    const { decider, fib } = this.#parts;
    if (!decider.isLocal(destination)) fib.reportUse(destination, hostOf(packet));
  }

  /** Returns false if the packet has to wait. */
  #settle(first: FirstPacket, expired = false): boolean {
    const { fib } = this.#parts;
    const [packet, destination] = this.#read(first);
    const action = this.#actionFor(first, packet, destination, expired);
    const slot = this.#traffic.slot = fib.lookup(destination);
    let verdict: Verdict = "device";
    if (action === "encapsulate") verdict = fib.prefixOf(slot);
    else if (action === "native") {
      verdict = action;
      if (first.from === "site") this.#traffic.sentNatively(packet);
    } else if (action === "hold" && !expired && !(first.early && first.hasNat && fib.outage)) {
      return false;
    } else if (first.early && (first.hasNat || !expired)) verdict = "undecided";
    else if (REFUSALS[action]) {
      verdict = REFUSALS[action][0];
      this.#traffic.dropped(packet, REFUSALS[action][1]);
    }
    first.decide(verdict, destination);
    return true;
  }

  #actionFor(
    { from, hasNat }: Pick<FirstPacket, "from" | "hasNat">,
    { flow }: Packet,
    destination: Prefix,
    expired: boolean,
  ): ForwardingAction {
    const { decider, fib } = this.#parts;
    if (decider.isLocal(destination)) return "native";
    const slot = fib.lookup(destination);
    const entry = fib.actionOf(slot);
    if (entry === "encapsulate") {
      // A mapping for everything must not lock the operator out.
      return from === "router" && fib.prefixOf(slot).length <= LONGEST_DEFAULT ? "native" : entry;
    }
    const hopeless = expired || fib.outage;
    if (from === "router") {
      const mayLearn = !hopeless && this.#context.settings.resolvers.length > 0;
      return entry === "resolve" && mayLearn ? "hold" : "native";
    }
    const { action } = decider.foresee(destination, flow, "site");
    // A peer would translate the flow's first packets to its own address, and this router the rest.
    const waits = action === "hold" ? expired : action === "redirect" && hasNat;
    if (!waits) return action === "not_routable" ? "native" : action;
    return hopeless ? decider.lastResort(destination, flow, "site").action : "hold";
  }

  #turnAway(first: FirstPacket): void {
    const [packet, destination] = this.#read(first);
    this.#traffic.slot = NONE;
    if (first.from === "site") this.#traffic.dropped(packet, "hold_queue_full");
    first.decide(first.from === "site" ? "drop" : "undecided", destination);
  }

  #read({ bytes }: Pick<FirstPacket, "bytes">): [Packet, destination: Prefix] {
    const packet = packetOf(bytes);
    const instances = this.#instances;
    packet.instance = instances.ofSource(bytes, 0) ?? instances.ofOwnPacket(bytes, 0) ?? 0;
    packet.flow = flowHash(bytes, 0, bytes.length);
    return [packet, hostAt(bytes, destinationOffset(bytes, 0), packet.instance)];
  }
}

function hostOf({ bytes }: Packet): number {
  return hostKey(hostAt(bytes, sourceOffset(bytes, 0)));
}
