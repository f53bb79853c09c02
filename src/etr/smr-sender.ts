/** Tells the routers that may cache a changed mapping to ask again (RFC 9301 section 6.1). */

import { BoundedMap } from "../host/bounded-map.ts";
import { Timer } from "../host/clock.ts";
import { canReach, type Host, randomNonce } from "../host/host.ts";
import { type Address, type AddressKey, isAmong, isUnicast, ofFamily } from "../wire/address.ts";
import { encodeMapRequest } from "../wire/map-request.ts";
import type { Prefix } from "../wire/prefix.ts";

export interface Correspondent {
  readonly rloc: Address;
  /** An EID of its own site, if one is known. */
  readonly eid?: Prefix;
}

export const MAX_CORRESPONDENTS = 4096;

/** The first round waits for the Map-Servers to learn the change; the second covers a loss. */
const ROUND_DELAYS = [250, 3000];

const BURST = 100;
const PACE = 20;

/** SMRs in one round, at most. */
const MAX_ROUND = 262_144;

export class SmrSender {
  readonly #host: Host;
  readonly #others: () => Iterable<Correspondent>;
  readonly #recent = new BoundedMap<AddressKey, Correspondent>(MAX_CORRESPONDENTS);
  readonly #timer: Timer;
  #changed = new Map<string, Prefix>();
  #round = 0;
  #queue: Iterator<void> | undefined;

  /** `others` lists the routers that we send to ourselves. */
  constructor(host: Host, others: () => Iterable<Correspondent>) {
    this.#host = host;
    this.#others = others;
    this.#timer = new Timer(host.clock, () => this.#step());
  }

  stop(): void {
    this.#timer.stop();
  }

  /** `rloc` has asked for a mapping of ours, or has sent a packet. */
  note(rloc: Address, eid?: Prefix): void {
    if (eid || !this.#recent.has(rloc.key)) this.#recent.set(rloc.key, { rloc, eid });
  }

  announce(prefixes: readonly Prefix[]): void {
    if (prefixes.length === 0) return;
    for (const prefix of prefixes) this.#changed.set(prefix.key, prefix);
    this.#round = 0;
    this.#queue = undefined;
    this.#timer.start(ROUND_DELAYS[0]);
  }

  #step(): void {
    this.#queue ??= this.#messages();
    for (let sent = 0; sent < BURST; sent++) {
      if (!this.#queue.next().done) continue;
      this.#queue = undefined;
      if (++this.#round < ROUND_DELAYS.length) this.#timer.start(ROUND_DELAYS[this.#round]);
      else this.#changed = new Map();
      return;
    }
    this.#timer.start(PACE);
  }

  /** Sends one SMR for each step. */
  *#messages(): Generator<void> {
    const host = this.#host;
    const targets = new Map(this.#recent);
    for (const other of this.#others()) targets.set(other.rloc.key, other);
    let left = MAX_ROUND;
    for (const changed of this.#changed.values()) {
      for (const { rloc, eid } of targets.values()) {
        if (!isUnicast(rloc) || !canReach(host, rloc) || isAmong(host.rlocs, rloc)) continue;
        // The RFC names the changed prefix in the record. Open Overlay Router looks for it in the
        // source EID, and wants an EID of its own in the record.
        for (const asked of eid?.instance === changed.instance ? [changed, eid] : [changed]) {
          if (left-- === 0) return;
          yield this.#send(rloc, changed, asked);
        }
      }
    }
  }

  #send(to: Address, sourceEid: Prefix, asked: Prefix): void {
    const host = this.#host;
    const itrRlocs = [ofFamily(host.rlocs, to.family)!];
    const request = { nonce: randomNonce(host), itrRlocs, sourceEid, eids: [asked] };
    host.send(encodeMapRequest({ ...request, smr: true, dontReply: true }), to, host.controlPort);
    host.stats.counters.smrs_sent++;
  }
}
