/** Both ends of a redirect: a packet goes to a peer, and that peer tells the mapping that it has used. */

import type { Packet } from "../../host/data-plane.ts";
import type { Stats } from "../../host/stats.ts";
import { NO_NONCE } from "../../wire/data-header.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { DataPathMonitor } from "../peers/data-path.ts";
import type { Peer, PeerList } from "../peers/peer-list.ts";
import type { Redirects } from "../peers/redirects.ts";
import type { Egress } from "./egress.ts";
import type { TrafficCounters } from "./traffic/counters.ts";

export interface PeerParts {
  readonly peers: PeerList;
  readonly redirects: Redirects;
  readonly dataPaths: DataPathMonitor | undefined;
}

export class PeerEgress {
  readonly #counters: Stats["counters"];
  readonly #parts: PeerParts;
  readonly #egress: Egress;
  readonly #traffic: TrafficCounters;

  constructor(
    counters: Stats["counters"],
    parts: PeerParts,
    egress: Egress,
    traffic: TrafficCounters,
  ) {
    this.#counters = counters;
    this.#parts = parts;
    this.#egress = egress;
    this.#traffic = traffic;
  }

  redirect(packet: Packet, destination: Prefix, peer: Peer): void {
    const nonce = this.#parts.redirects.nonceFor(destination, peer.address);
    if (!this.#egress.tunnel(packet, peer.address, nonce)) return;
    this.#traffic.redirected(packet, peer.address);
    this.#parts.dataPaths!.redirected(packet, peer);
    peer.redirected++;
  }

  /** The entry in `slot` has served a peer's packet. */
  served(packet: Packet, destination: Prefix, slot: number): void {
    this.#counters.relayed++;
    if (packet.nonce !== NO_NONCE && this.#parts.peers.trusts(packet.sender!)) {
      this.#parts.redirects.inform(packet.sender!, packet.nonce, destination, slot);
    }
  }
}
