/** What a tunnel does to a packet: its TTL and ECN, the MTU, and ICMP errors for what cannot go. */

import { type DataPlane, type Packet, UNKNOWN_TOS, withBytes } from "../../host/data-plane.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import { type Address, ofFamily, uint16At } from "../../wire/address.ts";
import { decapsulatedTos, NO_NONCE, tunnelMtu } from "../../wire/data-header.ts";
import { buildIcmpError, type IcmpError } from "../../wire/icmp.ts";
import {
  DONT_FRAGMENT,
  familyAt,
  fragment,
  LEAST_MTU,
  setTos,
  setTtl,
  tosAt,
  ttlAt,
} from "../../wire/ip.ts";
import type { BaseContext } from "../context.ts";
import type { Onward } from "../fib/next-hop.ts";
import { LoopGuard } from "./loop-guard.ts";
import type { TrafficCounters } from "./traffic/counters.ts";

const ICMP_RATE = { perSecond: 1000, burst: 100 };

export class Egress {
  readonly #context: BaseContext;
  readonly #plane: DataPlane;
  readonly #traffic: TrafficCounters;
  readonly #icmpBucket: TokenBucket;
  readonly #loops = new LoopGuard();

  constructor(context: BaseContext, plane: DataPlane, traffic: TrafficCounters) {
    this.#context = context;
    this.#plane = plane;
    this.#traffic = traffic;
    this.#icmpBucket = new TokenBucket(context.host.clock);
  }

  /** Carries the outer TTL, DSCP and ECN inward (RFC 9300 section 5.3), less `hops`. */
  decapsulate(packet: Packet, outerTtl: number, outerTos: number, hops: number): boolean {
    const { bytes, ip } = packet;
    const innerTtl = ttlAt(bytes, ip);
    const innerTos = tosAt(bytes, ip);
    const ttl = Math.min(innerTtl, outerTtl) - hops;
    const tos = outerTos === UNKNOWN_TOS ? innerTos : decapsulatedTos(innerTos, outerTos);
    if (ttl <= 0) {
      this.#traffic.dropped(packet, "ttl_expired");
      if (hops > 0) this.report("timeExceeded", packet);
      return false;
    }
    if (tos < 0) {
      this.#traffic.dropped(packet, "congestion");
      return false;
    }
    if (ttl !== innerTtl) setTtl(bytes, ip, ttl);
    if (tos !== innerTos) setTos(bytes, ip, tos);
    return true;
  }

  /** To a locator, or to the next hop towards one. */
  toLocator(packet: Packet, to: Address, onward: Onward | undefined): void {
    const { clock } = this.#context.host;
    // Routers that hold different paths for an EID can pass its packets round.
    if (onward?.relayed && packet.sender && this.#loops.returns(packet, clock.now())) {
      return this.#traffic.dropped(packet, "path_loop");
    }
    if (!this.tunnel(packet, to, onward ? onward.nonce : NO_NONCE)) return;
    this.#traffic.encapsulated(packet, to);
    for (let i = 0; onward && i < onward.copyCount; i++) {
      if (!this.tunnel(packet, onward.copies[i], onward.copyNonces[i])) return;
      this.#traffic.copied(packet, onward.copies[i]);
    }
  }

  toProxyEtr(packet: Packet, to: Address): void {
    const { clock } = this.#context.host;
    if (packet.sender && this.#loops.returns(packet, clock.now())) {
      this.#traffic.dropped(packet, "proxy_loop");
    } else if (this.tunnel(packet, to, NO_NONCE)) this.#traffic.sentNatively(packet, to);
  }

  /** Returns false, having counted the drop, if the packet is too big (RFC 9300 section 7.2). */
  tunnel(packet: Packet, to: Address, nonce: number): boolean {
    const { host, settings } = this.#context;
    const { bytes, ip, length } = packet;
    const family = familyAt(bytes, ip);
    let mtu = tunnelMtu(host.uplinks?.pathMtu(to) ?? host.mtu, to.family);
    if (!packet.sender && settings.tunnelLimit < mtu) mtu = settings.tunnelLimit;
    // No IPv6 sender goes lower, so up to here the outer packet is fragmented instead.
    if (family === 6 && mtu < LEAST_MTU[6]) mtu = LEAST_MTU[6];
    if (length <= mtu) this.#plane.encapsulate(packet, to, nonce);
    else if (family === 4 && !(uint16At(bytes, ip + 6) & DONT_FRAGMENT)) {
      for (const piece of fragment(bytes.subarray(ip, ip + length), mtu)) {
        this.#plane.encapsulate(withBytes(packet, piece), to, nonce);
      }
    } else {
      this.#traffic.dropped(packet, "too_big");
      this.report("tooBig", packet, mtu);
      return false;
    }
    return true;
  }

  /** Sends an ICMP error back the way that `packet` came. */
  report(error: IcmpError, packet: Packet, mtu = 0): void {
    if (!this.#icmpBucket.take(ICMP_RATE)) return;
    const { bytes, ip, length, sender } = packet;
    const family = familyAt(bytes, ip);
    const own = sender
      ? ofFamily(this.#context.host.rlocs, family)
      : this.#plane.addressInSite?.(packet.instance, family);
    const message = buildIcmpError(error, bytes.subarray(ip, ip + length), own, mtu);
    if (!message) return;
    if (sender) this.#plane.encapsulate(withBytes(packet, message), sender, NO_NONCE);
    else this.#plane.deliver?.(withBytes(packet, message));
  }
}
