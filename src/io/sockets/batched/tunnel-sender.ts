/** Puts the LISP header on data packets, and picks the socket and the address that each leaves from. */

import type { Packet } from "../../../host/data-plane.ts";
import { type Address, type AddressKey, type Family, ofFamily } from "../../../wire/address.ts";
import {
  DATA_HEADER,
  isTunnelProbe,
  NO_NONCE,
  putDataHeader,
  tunnelMtu,
} from "../../../wire/data-header.ts";
import { tosAt, ttlAt } from "../../../wire/ip.ts";
import type { Arena } from "../../linux/arena.ts";
import type { Paths } from "../uplinks/paths.ts";
import type { GsoPolicy } from "./gso-policy.ts";
import type { SendBatch } from "./send-batch.ts";

/** The sockets that send one family's data packets. The supervisor keeps them too. */
interface Senders {
  /** A flow's hash picks its socket, and so its source port (RFC 9300 section 12). */
  readonly flows: number[];
  /** For the packets with a nonce, which are those that are redirected to a peer. */
  toPeers: number;
  /** The sockets are bound to no address, so each packet names its source. */
  shared: boolean;
}

export class TunnelSender {
  readonly gso: GsoPolicy;
  readonly senders: Record<Family, Senders> = {
    4: { flows: [], toPeers: -1, shared: false },
    6: { flows: [], toPeers: -1, shared: false },
  };
  /** The sockets on the data port, by address. They send the packets that must be fragmented. */
  readonly dataSockets = new Map<AddressKey, number>();
  /** Packets to locators come from these service addresses, while the machine has them. */
  sources: readonly Address[] = [];

  readonly #arena: Arena;
  readonly #out: SendBatch;
  readonly #paths: Paths;
  readonly #port: number;

  constructor(arena: Arena, out: SendBatch, paths: Paths, gso: GsoPolicy, port: number) {
    this.#arena = arena;
    this.#out = out;
    this.#paths = paths;
    this.#port = port;
    this.gso = gso;
  }

  encapsulate({ bytes, ip, length, instance, flow }: Packet, to: Address, nonce: number): void {
    const { flows, toPeers, shared } = to.family === 4 ? this.senders[4] : this.senders[6];
    const path = this.#paths.to(to);
    const { source, link, mtu } = path;
    const toPeer = nonce !== NO_NONCE && !isTunnelProbe(bytes, ip, length);
    const fits = length <= tunnelMtu(mtu, to.family);
    const at = this.#out.add(
      !fits ? this.dataSockets.get(source.key)! : toPeer ? toPeers : flows[flow % flows.length],
      to,
      this.#port,
      DATA_HEADER + length,
      shared || link !== 0 ? source : undefined,
      link,
      fits && this.gso.allows(path),
      ttlAt(bytes, ip) || 1,
      tosAt(bytes, ip),
      toPeer || this.sources.length === 0 ? undefined : ofFamily(this.sources, to.family),
    );
    putDataHeader(this.#arena.bytes, at, instance, nonce);
    this.#arena.put(at + DATA_HEADER, bytes, ip, ip + length);
  }
}
