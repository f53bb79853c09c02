/**
 * The requests that await a Map-Reply, by nonce: Map-Requests, RLOC-probes and data-port probes. An
 * agent has one such table, so a reply is matched by one lookup, and no two requests share a nonce.
 */

import type { Address } from "../wire/address.ts";
import type { MapReply } from "../wire/map-reply.ts";
import { type Host, randomNonce } from "./host.ts";

export interface PendingRequest {
  /** Why the request was sent, as `trace` shows it. */
  readonly reason: string;
  /** The reply has the P bit. */
  readonly probe?: boolean;
  /** Only this address may answer. Otherwise any may, as an ETR does in a resolver's place. */
  readonly from?: Address;
  /** Gets each reply, until the request is deleted or too old. */
  answered(reply: MapReply, from: Address): void;
}

/** A reply is taken for this long after its request, which may have been repeated by then. */
export const REPLY_WINDOW = 4000;
/** Beyond this number, the oldest requests are forgotten early and counted as `table_full`. */
const MAX_PENDING = 1 << 19;
const PURGE_INTERVAL = 250;

export class PendingRequests {
  readonly #host: Host;
  /** Oldest first. */
  readonly #requests = new Map<
    bigint,
    { readonly request: PendingRequest; readonly until: number }
  >();
  #purgedAt = -Infinity;

  constructor(host: Host) {
    this.#host = host;
  }

  /** Returns the request's nonce: the first one from `draw` that is free. */
  add(request: PendingRequest, draw: () => bigint = () => randomNonce(this.#host)): bigint {
    const now = this.#host.clock.now();
    if (now - this.#purgedAt >= PURGE_INTERVAL || this.#requests.size >= MAX_PENDING) {
      this.#purge(now);
    }
    let nonce = draw();
    while (this.#requests.has(nonce)) nonce = draw();
    this.#requests.set(nonce, { request, until: now + REPLY_WINDOW });
    return nonce;
  }

  get(nonce: bigint): PendingRequest | undefined {
    const pending = this.#requests.get(nonce);
    return pending && this.#host.clock.now() < pending.until ? pending.request : undefined;
  }

  delete(nonce: bigint): void {
    this.#requests.delete(nonce);
  }

  /** Hands `reply` to its request. Returns false if it has none. */
  take(reply: MapReply, from: Address): boolean {
    const request = this.get(reply.nonce);
    if (!request || !request.probe !== !reply.probe || request.from?.equals(from) === false) {
      return false;
    }
    request.answered(reply, from);
    return true;
  }

  #purge(now: number): void {
    this.#purgedAt = now;
    const keep = this.#requests.size < MAX_PENDING ? Infinity : MAX_PENDING * 7 / 8;
    for (const [nonce, { until }] of this.#requests) {
      if (now < until && this.#requests.size <= keep) return;
      if (now < until) this.#host.stats.drops.table_full++;
      this.#requests.delete(nonce);
    }
  }
}
