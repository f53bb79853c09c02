/** The ITR-PEER-LIST. */

import { type Address, type AddressKey, compareAddresses, mix } from "../../wire/address.ts";
import type { SyncEndpoint } from "../../wire/map-solicit.ts";

export const PEER_STATES = ["ready", "recovering", "candidate", "down", "unreachable"] as const;
export type PeerState = typeof PEER_STATES[number];

export class Peer {
  readonly address: Address;
  readonly addedAt: number;
  /** The peer has echoed a recent nonce of ours. */
  trusted = false;
  /** The peer was trusted once, or is a static peer that does not answer. */
  missed = false;
  /** The D bit. */
  ready = false;
  /** A message that proves nothing said D=0: no redirects until it echoes a later nonce. */
  suspendedAtProbe = 0;
  /** The peer answers on its control port, but our packets do not reach its data port. */
  unreachable = false;
  /** The peer has missed a few probes just now, and gets redirects only if no other peer can. */
  avoided = false;
  /** The peer answers probes on its data port, which the drafts do not demand. Undefined until known. */
  echoes: boolean | undefined;
  sync: SyncEndpoint | undefined;
  /** The number and the send time of the last nonce that it echoed. */
  provenProbe = 0;
  provenAt = -Infinity;
  probedAt = -Infinity;
  lastSeen: number | undefined;
  rtt: number | undefined;
  redirected = 0;

  constructor(address: Address, now: number) {
    this.address = address;
    this.addedAt = now;
  }

  /** The peer has a cache worth copying, whether or not our packets reach it. */
  get recovered(): boolean {
    return this.trusted && this.ready && this.provenProbe > this.suspendedAtProbe;
  }

  get state(): PeerState {
    if (!this.trusted) return this.missed ? "down" : "candidate";
    return !this.recovered ? "recovering" : this.unreachable ? "unreachable" : "ready";
  }
}

export class PeerList {
  readonly #peers = new Map<AddressKey, Peer>();
  #ready: Peer[] = [];

  get size(): number {
    return this.#peers.size;
  }

  /** The peers that take redirects. */
  get ready(): readonly Peer[] {
    return this.#ready;
  }

  get(address: Address): Peer | undefined {
    return this.#peers.get(address.key);
  }

  trusts(address: Address): boolean {
    return this.#peers.get(address.key)?.trusted === true;
  }

  all(): IterableIterator<Peer> {
    return this.#peers.values();
  }

  sorted(): Peer[] {
    return [...this.all()].sort((a, b) => compareAddresses(a.address, b.address));
  }

  add(peer: Peer): void {
    this.#peers.set(peer.address.key, peer);
  }

  delete(peer: Peer): void {
    this.#peers.delete(peer.address.key);
  }

  /** Call after a peer's state has changed. */
  reindex(): void {
    const ready = [...this.all()].filter((peer) => peer.state === "ready");
    this.#ready = ready.every(({ avoided }) => avoided)
      ? ready
      : ready.filter(({ avoided }) => !avoided);
  }

  /** The ready peer for a flow, by rendezvous hash: a peer that leaves moves only its own flows. */
  choose(flow: number): Peer | undefined {
    let best: Peer | undefined;
    let highest = -1;
    for (let i = 0; i < this.#ready.length; i++) {
      const score = mix(flow, this.#ready[i].address.hash) >>> 2;
      if (score <= highest) continue;
      best = this.#ready[i];
      highest = score;
    }
    return best;
  }
}
