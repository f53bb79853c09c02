/**
 * Keeps a peer with several RLOCs from being listed twice. It speaks to us from one of them. When it
 * is asked at another, or has just changed over, its answer lists its other RLOCs and then its own
 * address, ahead of its peers. No agent lists itself otherwise, and other implementations see mere gossip.
 */

import { BoundedMap } from "../../host/bounded-map.ts";
import { type Host, ownAddress } from "../../host/host.ts";
import type { Address, AddressKey } from "../../wire/address.ts";
import type { Peer } from "./peer-list.ts";

const MAX_ALIASES = 4096;

/** How long after a change of our RLOCs every answer names them. */
const NEWS_TIME = 10_000;

export class Aliases {
  readonly #host: Host;
  readonly #owners = new BoundedMap<AddressKey, Peer>(MAX_ALIASES);
  #newsUntil = -Infinity;

  constructor(host: Host) {
    this.#host = host;
  }

  /** We may speak from another RLOC from now on. */
  changed(): void {
    this.#newsUntil = this.#host.clock.now() + NEWS_TIME;
  }

  /** What goes ahead of the peers in our answer to `to`, which has asked at `asked`. */
  ours(to: Address, asked: Address | undefined): Address[] {
    const host = this.#host;
    if (!asked) return [];
    const own = ownAddress(host, to);
    const others = host.rlocs.filter((each) => each.family === own.family && !each.equals(own));
    const news = !asked.equals(own) || host.clock.now() < this.#newsUntil;
    return news && others.length > 0 ? [...others, own] : [];
  }

  /** Takes the list of an answer that has proven `peer`. Returns the other addresses that it names. */
  take(peer: Peer, listed: readonly Address[]): Address[] {
    const others = listed.slice(
      0,
      Math.max(0, listed.findIndex((each) => each.equals(peer.address))),
    );
    this.#owners.delete(peer.address.key);
    for (const { key } of others) this.#owners.set(key, peer);
    return others;
  }

  /** Whether `address` belongs to a peer that we trust under another. */
  has(address: Address): boolean {
    return this.#owners.get(address.key)?.trusted === true;
  }
}
