/** Joins the kernel's queues to the ITR's decisions on first packets, and sends on what leaves natively. */

import { problem } from "../../control/health/problem.ts";
import { BoundedMap } from "../../host/bounded-map.ts";
import type { Packet } from "../../host/data-plane.ts";
import { attempt } from "../../io/attempt.ts";
import { forgetConnection } from "../../io/linux/netfilter/connections.ts";
import type { PacketQueues, QueueEntry, QueueReader } from "../../io/linux/netfilter/queue.ts";
import { Mark, MARK_MASK } from "../../io/linux/netlink/marks.ts";
import { Hook } from "../../io/linux/netlink/nftables.ts";
import type { FirstPacket, Verdict } from "../../itr/forwarding/first-packets.ts";
import type { Itr } from "../../itr/itr.ts";
import { NONE } from "../../table/columns.ts";
import { isIcmpError } from "../../wire/icmp.ts";
import {
  destinationOffset,
  flowHash,
  hostAt,
  Protocol,
  protocolAt,
  sourceOffset,
} from "../../wire/ip.ts";
import { inNetworks, Prefix } from "../../wire/prefix.ts";
import type { LearnedSites } from "./learned-sites.ts";
import type { Netfilter } from "./netfilter.ts";
import type { Plan } from "./plan.ts";
import type { Site } from "./site.ts";

export interface VerdictParts {
  readonly itr: Itr;
  readonly queues: PacketQueues | undefined;
  readonly netfilter: Netfilter;
  readonly learned: LearnedSites;
  /** Runs a round, which writes the nftables tables. */
  keepNow(): void;
}

/** A packet of the router may have been routed this many milliseconds before the daemon reads it. */
const IN_TRANSIT = 500;

/** The flows that are remembered for each purpose. */
const MAX_FLOWS = 4096;

/** Milliseconds for which a packet that has missed NAT is reported. */
const REPORTED_FOR = 60_000;

export class Verdicts implements QueueReader {
  readonly #parts: VerdictParts;
  /** The flows whose connection was deleted. Their further packets must keep the new one. */
  readonly #restarted = new BoundedMap<number, true>(MAX_FLOWS);
  /** The router's own UDP flows that have begun before their destination had a route. */
  readonly #unbound = new BoundedMap<number, true>(MAX_FLOWS);
  #site!: Site;
  /** When a native packet last had to leave from the device, where NAT is settled already. */
  #missedNat = { at: -Infinity, contested: false };

  constructor(parts: VerdictParts) {
    this.#parts = parts;
  }

  /** Call it in each round, and before the first packet. */
  configure(site: Site): void {
    this.#site = site;
  }

  report(plan: Plan): void {
    const { netfilter: { queueFailure, hasNat } } = this.#parts;
    const { declared, tun, families } = this.#site.layout;
    if (queueFailure && tun.routes && !declared && families.length > 0) {
      const outcome = `all non-LISP traffic passes the agent${hasNat ? ", and misses NAT" : ""}`;
      plan.problems.push(
        problem("no_packet_queue", `${outcome}, since there is no NFQUEUE: ${queueFailure}`),
      );
    } else if (performance.now() - this.#missedNat.at < REPORTED_FOR) {
      const [what, remedy] = this.#missedNat.contested
        ? [
          "for a destination that is LISP in another of the site's instances",
          "give each instance its own links, in [[tun.instances]]",
        ]
        : [
          "that is routed into the TUN device",
          "set tun.routes = true, or route only LISP destinations into the device",
        ];
      plan.problems.push(
        problem("nat_failed", `NAT does not apply to non-LISP traffic ${what}`, { remedy }),
      );
    }
  }

  queued(entry: QueueEntry, bytes: Uint8Array): void {
    const { itr, netfilter, learned } = this.#parts;
    const from = this.#senderOf(entry.hook, bytes, entry.mark);
    const isBound = from === "router" && this.#isBound(bytes);
    const flow = from === "router" && !isBound && protocolAt(bytes, 0) === Protocol.udp
      ? flowHash(bytes, 0, bytes.length)
      : undefined;
    const start = flow === undefined ? bytes : bytes.slice();
    if (flow !== undefined) this.#unbound.set(flow, true);
    if (!from || isBound) return this.#giveVerdict(entry, "native", false);
    const isEarly = entry.hook === Hook.prerouting &&
      entry.queue === this.#site.layout.tun.priority;
    const isError = isIcmpError(bytes, 0);
    itr.forwarder.firstPackets.take({
      bytes,
      from,
      early: isEarly,
      hasNat: netfilter.hasNat,
      decide: (verdict, destination) => {
        if (verdict instanceof Prefix) {
          learned.learn(Prefix.of(verdict, 0, verdict.length), Prefix.of(destination));
          // The connection has an RLOC as its source already, and only NAT can give it the EID.
          if (from === "router" && !isError && !netfilter.hasNat) {
            netfilter.hasNat = true;
            this.#parts.keepNow();
          }
          if (flow !== undefined) this.#restart(flow, start);
        }
        this.#giveVerdict(entry, verdict, isEarly);
      },
    });
  }

  logged(hook: number, bytes: Uint8Array): void {
    if (hook === Hook.postrouting) return void attempt(() => forgetConnection(bytes));
    const { itr, netfilter } = this.#parts;
    const from = this.#senderOf(hook, bytes, 0);
    if (!from || from === "router" && this.#isBound(bytes)) return;
    if (!itr.forwarder.firstPackets.stillNative({ bytes, from, hasNat: netfilter.hasNat })) {
      netfilter.forgetPair(bytes);
    }
  }

  /**
   * Call it for a packet of the device before it goes natively. Its destination may have left LISP.
   * NAT was settled for the way into the device, so the connection begins anew.
   */
  handingBack({ bytes, ip, length, sender, instance, flow }: Packet): void {
    if (sender) return;
    const { itr, netfilter, learned } = this.#parts;
    const destination = hostAt(bytes, destinationOffset(bytes, ip), instance, ip);
    const isSteered = this.#site.layout.tun.routes && !netfilter.queueFailure;
    const contested = isSteered && !learned.withdraw(destination, itr.fib);
    if (!netfilter.hasNat) return;
    if (contested || !isSteered) this.#missedNat = { at: performance.now(), contested };
    else this.#restart(flow, bytes.subarray(ip, ip + length));
  }

  /** Deletes the tracked connection of `packet`, once for each flow. */
  #restart(flow: number, packet: Uint8Array): void {
    if (this.#restarted.has(flow)) return;
    this.#restarted.set(flow, true);
    attempt(() => forgetConnection(packet));
  }

  /**
   * Whether a program of the router has chosen its source on purpose, as it ignores a route into the
   * device. A connected UDP socket that is older than the route keeps the RLOC without any choice.
   */
  #isBound(bytes: Uint8Array): boolean {
    return this.#parts.learned.ageOf(hostAt(bytes, destinationOffset(bytes, 0))) > IN_TRANSIT &&
      !this.#unbound.has(flowHash(bytes, 0, bytes.length));
  }

  /** Undefined for another network, which the cover of a scattered site may include. */
  #senderOf(hook: number, bytes: Uint8Array, mark: number): FirstPacket["from"] | undefined {
    const source = hostAt(bytes, sourceOffset(bytes, 0));
    const { layout, passed } = this.#site;
    const isSites = layout.site.match(source) !== NONE && !inNetworks(passed, source);
    if (isSites || (mark & MARK_MASK) >>> 0 === Mark.site) return "site";
    return hook === Hook.output ? "router" : undefined;
  }

  #giveVerdict(entry: QueueEntry, verdict: Verdict, isEarly: boolean): void {
    const queues = this.#parts.queues!;
    const marked = (mark: number): number => entry.mark & ~MARK_MASK | mark;
    const ours = (entry.mark & MARK_MASK) >>> 0;
    if (verdict === "drop") queues.decide(entry, "drop");
    else if (verdict === "refuse") queues.decide(entry, "accept", marked(Mark.refused));
    else if (verdict === "native" && (ours === 0 || ours === Mark.site)) {
      queues.decide(entry, "repeat", marked(Mark.native));
    } else if (verdict === "native" || verdict === "undecided" || isEarly) {
      queues.decide(entry, "accept");
    } else queues.decide(entry, "accept", marked(Mark.device));
  }
}
