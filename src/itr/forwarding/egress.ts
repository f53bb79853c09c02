/** The last step of a packet: the MTU of the tunnel, and ICMP errors for what cannot go. */

import { type DataPlane, type Packet, withBytes } from "../../host/data-plane.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import { type Address, ofFamily, uint16At } from "../../wire/address.ts";
import { NO_NONCE, tunnelMtu } from "../../wire/data-header.ts";
import { buildIcmpError, type IcmpError } from "../../wire/icmp.ts";
import { DONT_FRAGMENT, familyAt, fragment } from "../../wire/ip.ts";
import type { Context } from "../context.ts";

const ICMP_RATE = { perSecond: 1000, burst: 100 };

export class Egress {
  readonly #context: Context;
  readonly #plane: DataPlane;
  readonly #icmpBucket: TokenBucket;

  constructor(context: Context, plane: DataPlane) {
    this.#context = context;
    this.#plane = plane;
    this.#icmpBucket = new TokenBucket(context.host.clock);
  }

  /** Returns false, having counted the drop, if the packet is too big (RFC 9300 section 7.1). */
  tunnel(packet: Packet, to: Address, nonce: number): boolean {
    const { host } = this.#context;
    const { bytes, ip, length } = packet;
    const mtu = tunnelMtu(host.mtu, to.family);
    if (length <= mtu) this.#plane.encapsulate(packet, to, nonce);
    else if (familyAt(bytes, ip) === 4 && !(uint16At(bytes, ip + 6) & DONT_FRAGMENT)) {
      for (const piece of fragment(bytes.subarray(ip, ip + length), mtu)) {
        this.#plane.encapsulate(withBytes(packet, piece), to, nonce);
      }
    } else {
      host.stats.drops.too_big++;
      this.report("tooBig", packet, mtu);
      return false;
    }
    return true;
  }

  /** Sends an ICMP error back the way that `packet` came. */
  report(error: IcmpError, packet: Packet, mtu = 0): void {
    if (!this.#icmpBucket.take(ICMP_RATE)) return;
    const { bytes, ip, length, sender } = packet;
    // The kernel would drop an error from one of its own addresses as it left the TUN device.
    const own = sender && ofFamily(this.#context.host.rlocs, familyAt(bytes, ip));
    const message = buildIcmpError(error, bytes.subarray(ip, ip + length), own, mtu);
    if (!message) return;
    if (sender) this.#plane.encapsulate(withBytes(packet, message), sender, NO_NONCE);
    else this.#plane.deliver?.(withBytes(packet, message));
  }
}
