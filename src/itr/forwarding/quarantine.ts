/** Datagrams from a peer whose proof of identity may be just behind them. */

import { packetOf } from "../../host/data-plane.ts";
import type { Address } from "../../wire/address.ts";
import { copyOf } from "../../wire/bytes.ts";
import { DATA_HEADER, instanceAt } from "../../wire/data-header.ts";
import { packetLength } from "../../wire/ip.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { BaseContext } from "../context.ts";
import type { PeerList } from "../peers/peer-list.ts";
import { type Held, HoldQueue } from "./hold-queue.ts";
import { NOT_LOOKED_UP, type TrafficCounters } from "./traffic/counters.ts";

export interface Quarantined extends Held {
  readonly from: Address;
  readonly ttl: number;
  readonly tos: number;
}

export interface Filling {
  /** A daemon has crashed, and its successor is still finding its peers and copying from them. */
  readonly awaitingCopy: boolean;
  /** A copy is awaited, or a snapshot is being loaded. */
  readonly isFilling: boolean;
}

export class Quarantine {
  readonly #context: BaseContext;
  readonly #peers: PeerList;
  readonly #filling: Filling;
  readonly #queue: HoldQueue<Quarantined>;

  constructor(context: BaseContext, peers: PeerList, traffic: TrafficCounters, filling: Filling) {
    this.#context = context;
    this.#peers = peers;
    this.#filling = filling;
    const drop = ({ bytes, from }: Quarantined): void => {
      const packet = packetOf(bytes);
      packet.ip = DATA_HEADER;
      packet.length = packetLength(bytes, DATA_HEADER, bytes.length);
      packet.instance = instanceAt(bytes, 0);
      packet.sender = from;
      traffic.slot = NOT_LOOKED_UP;
      traffic.dropped(packet, "untrusted_source");
    };
    this.#queue = new HoldQueue(context, {
      isFilling: () => filling.isFilling,
      expired: drop,
      displaced: drop,
    });
  }

  stop(): void {
    this.#queue.stop();
  }

  /** Returns whether the datagram was kept. */
  admit(
    bytes: Uint8Array,
    at: number,
    end: number,
    from: Address,
    ttl: number,
    tos: number,
  ): boolean {
    const { host, settings } = this.#context;
    // Just after a crash, a stranger may be a peer that trusts our predecessor.
    const mayBePeer = this.#peers.get(from) || this.#filling.awaitingCopy && settings.peers;
    if (!mayBePeer || !this.#queue.makeRoom(Prefix.of(from), from.hash, end - at)) return false;
    this.#queue.add(Prefix.of(from), from.hash, {
      bytes: copyOf(bytes, at, end),
      since: host.clock.now(),
      from,
      ttl,
      tos,
    });
    return true;
  }

  release(peer: Address, take: (datagram: Quarantined) => void): void {
    this.#queue.release((datagram) => {
      take(datagram);
      return true;
    }, Prefix.of(peer));
  }
}
